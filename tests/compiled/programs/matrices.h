/* What the SLEPc hosts share: matrices from files, and shells that count their products. */
#include <slepceps.h>
#include <stdio.h>

#if PETSC_VERSION_LT(3, 24, 0)
typedef void (*ShellOperation)(void);
#else
typedef PetscErrorCodeFn *ShellOperation;
#endif

static long products;

/* A file is the order as an int64, and then the rows in PETSc's scalars. */
static inline PetscErrorCode load_dense(MPI_Comm comm, const char *path, PetscInt local, Mat *mat)
{
  FILE *file = fopen(path, "rb");
  int64_t n;
  PetscInt first, end;
  PetscScalar *row, *entries;

  PetscCheck(file && fread(&n, sizeof n, 1, file) == 1, PETSC_COMM_SELF, PETSC_ERR_FILE_READ, "%s", path);
  PetscCall(MatCreateDense(comm, local, local, (PetscInt)n, (PetscInt)n, NULL, mat));
  PetscCall(MatGetOwnershipRange(*mat, &first, &end));
  PetscCall(PetscMalloc1(n, &row));
  PetscCall(MatDenseGetArray(*mat, &entries));
  fseek(file, (long)(first * n * sizeof *row), SEEK_CUR);
  for (PetscInt i = 0; i < end - first; i++) {
    PetscCheck(fread(row, sizeof *row, n, file) == (size_t)n, PETSC_COMM_SELF, PETSC_ERR_FILE_READ, "%s", path);
    for (int64_t j = 0; j < n; j++) entries[i + j * (end - first)] = row[j];
  }
  fclose(file);
  PetscCall(MatDenseRestoreArray(*mat, &entries));
  PetscCall(PetscFree(row));
  PetscCall(MatAssemblyBegin(*mat, MAT_FINAL_ASSEMBLY));
  return MatAssemblyEnd(*mat, MAT_FINAL_ASSEMBLY);
}

static PetscBool slow, rounding;
static PetscErrorCode (*tamper)(Vec);

static inline PetscErrorCode multiply_by(PetscErrorCode (*product)(Mat, Vec, Vec), Mat shell, Vec x, Vec y)
{
  Mat inner;
  PetscScalar *entries;
  PetscInt count;

  products++;
  if (slow) PetscCall(PetscSleep(0.008));
  PetscCall(MatShellGetContext(shell, &inner));
  PetscCall(product(inner, x, y));
  if (tamper) PetscCall(tamper(y));
  PetscCall(VecGetLocalSize(y, &count));
  PetscCall(VecGetArray(y, &entries));
  for (size_t i = 0; rounding && i < count * sizeof *entries / sizeof(double); i++) {
    volatile float part = (float)((double *)entries)[i];
    ((double *)entries)[i] = part;
  }
  return VecRestoreArray(y, &entries);
}

static inline PetscErrorCode multiply(Mat shell, Vec x, Vec y) { return multiply_by(MatMult, shell, x, y); }
static inline PetscErrorCode transposed(Mat shell, Vec x, Vec y) { return multiply_by(MatMultTranspose, shell, x, y); }

/* Replaces a Mat by a shell without a diagonal, which then owns it. */
static inline PetscErrorCode hide(Mat *mat, PetscBool with_transpose)
{
  Mat inner = *mat;
  PetscInt local, order;

  PetscCall(MatGetLocalSize(inner, &local, NULL));
  PetscCall(MatGetSize(inner, &order, NULL));
  PetscCall(MatCreateShell(PetscObjectComm((PetscObject)inner), local, local, order, order, inner, mat));
  PetscCall(MatShellSetOperation(*mat, MATOP_MULT, (ShellOperation)multiply));
  if (with_transpose) PetscCall(MatShellSetOperation(*mat, MATOP_MULT_TRANSPOSE, (ShellOperation)transposed));
  PetscCall(PetscObjectCompose((PetscObject)*mat, "inner", (PetscObject)inner));
  return MatDestroy(&inner);
}

/* Copies all entries of a Vec to every rank. */
static inline PetscErrorCode gather(Vec vec, PetscScalar *whole)
{
  VecScatter scatter;
  Vec all;
  PetscInt n;
  const PetscScalar *entries;

  PetscCall(VecGetSize(vec, &n));
  PetscCall(VecScatterCreateToAll(vec, &scatter, &all));
  PetscCall(VecScatterBegin(scatter, vec, all, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(scatter, vec, all, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecGetArrayRead(all, &entries));
  PetscCall(PetscArraycpy(whole, entries, n));
  PetscCall(VecRestoreArrayRead(all, &entries));
  PetscCall(VecScatterDestroy(&scatter));
  return VecDestroy(&all);
}
