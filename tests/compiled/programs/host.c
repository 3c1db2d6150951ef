/* A SLEPc program that knows nothing of bsempi. It prints a line of JSON for each solve.

   -blocks F[,F[,F,F]]  a plain matrix, R and C of MatCreateBSE, or a nest     -storage dense|aij|shell
   -rows N,N...         each rank's rows of a file                             -named: it sets krylovschur itself
   -solves N, -cycles N solves in each PetscInitialize, and how many of those  -warm: each starts from the last
   -split               even and odd ranks solve apart                         -trap: floating-point exceptions kill
   -load LIBRARY        is loaded first, for all to see                        -vectors F: they are written there */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fenv.h>
#include <malloc.h>
#include <unistd.h>

#include "matrices.h"

static int monitored, last_converged;

static PetscErrorCode monitor(EPS eps, PetscInt its, PetscInt nconv, PetscScalar *r, PetscScalar *i, PetscReal *errors,
                              PetscInt nest, void *context)
{
  (void)its, (void)r, (void)i, (void)errors, (void)context;
  PetscCheck(nconv <= nest, PetscObjectComm((PetscObject)eps), PETSC_ERR_PLIB, "more converged than estimated");
  monitored++;
  last_converged = (int)nconv;
  return 0;
}

static PetscBool flag(const char *name)
{
  PetscBool set = PETSC_FALSE;
  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsHasName(NULL, NULL, name, &set));
  return set;
}

static PetscErrorCode make_matrix(MPI_Comm comm, Mat *H)
{
  char *files[4], storage[16] = "dense";
  PetscInt count = 4, rows[8], given = 8;
  PetscMPIInt rank;
  Mat blocks[4];

  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCall(PetscOptionsGetStringArray(NULL, NULL, "-blocks", files, &count, NULL));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-storage", storage, sizeof storage, NULL));
  PetscCall(PetscOptionsGetIntArray(NULL, NULL, "-rows", rows, &given, NULL));
  for (int i = 0; i < count; i++) {
    PetscCall(load_dense(comm, files[i], given ? rows[rank] : PETSC_DECIDE, &blocks[i]));
    if (strstr(storage, "aij")) PetscCall(MatConvert(blocks[i], MATAIJ, MAT_INPLACE_MATRIX, &blocks[i]));
    if (strstr(storage, "shell")) PetscCall(hide(&blocks[i], PETSC_TRUE));
    PetscCall(PetscFree(files[i]));
  }
  if (count == 1) *H = blocks[0];
  if (count == 4) PetscCall(MatCreateNest(comm, 2, NULL, 2, NULL, blocks, H));
#if SLEPC_VERSION_GE(3, 25, 0)
  if (flag("-eps_lrep")) PetscCall(MatCreateLREP(blocks[0], blocks[1], flag("-reduced"), H));
#endif
#if SLEPC_VERSION_GE(3, 22, 0)
  if (count == 2 && !flag("-eps_lrep")) PetscCall(MatCreateBSE(blocks[0], blocks[1], H));
#endif
  for (int i = 0; count > 1 && i < count; i++) PetscCall(MatDestroy(&blocks[i]));
  return 0;
}

static PetscErrorCode print_pairs(EPS eps, Vec z, PetscInt converged, FILE *out)
{
  char path[PETSC_MAX_PATH_LEN] = "";
  PetscInt n;
  PetscScalar *whole;
  PetscBool left;
  FILE *file;

  PetscCall(PetscOptionsGetString(NULL, NULL, "-vectors", path, sizeof path, NULL));
  PetscCall(EPSGetTwoSided(eps, &left));
  PetscCall(VecGetSize(z, &n));
  PetscCall(PetscMalloc1(n, &whole));
  file = fopen(*path && !PetscGlobalRank ? path : "/dev/null", "wb");
  for (PetscInt j = 0; j < converged; j++) {
    PetscScalar value;
    PetscReal error, estimate;

    PetscCall(EPSGetEigenvalue(eps, j, &value, NULL));
    PetscCall(EPSComputeError(eps, j, EPS_ERROR_RELATIVE, &error));
    PetscCall(EPSGetErrorEstimate(eps, j, &estimate));
    fprintf(out, "%s[%.17g, %g, %g]", j ? ", " : "", (double)PetscRealPart(value), (double)error, (double)estimate);
    for (int side = 0; side < 1 + (left || flag("-eps_bse") || flag("-eps_lrep")); side++) {
      PetscCall((side ? EPSGetLeftEigenvector : EPSGetEigenvector)(eps, j, z, NULL));
      PetscCall(gather(z, whole));
      fwrite(whole, sizeof *whole, n, file);
    }
  }
  fclose(file);
  return PetscFree(whole);
}

static PetscErrorCode report(EPS eps, Vec z, double seconds)
{
  PetscInt converged, its;
  EPSConvergedReason reason;
  PetscMPIInt rank;
  char *line;
  size_t size;
  FILE *out = open_memstream(&line, &size);

  PetscCall(EPSGetConverged(eps, &converged));
  PetscCall(EPSGetIterationNumber(eps, &its));
  PetscCall(EPSGetConvergedReason(eps, &reason));
  fprintf(out, "{\"reason\": %d, \"its\": %d, \"products\": %ld, \"seconds\": %g, \"monitored\": %d, \"shown\": %d, ",
          (int)reason, (int)its, products, seconds, monitored, last_converged);
  fprintf(out, "\"heap\": %zu, \"traps\": %d, \"pairs\": [", mallinfo2().uordblks + mallinfo2().hblkhd, fegetexcept());
  PetscCall(print_pairs(eps, z, converged, out));
  fclose(out);
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)eps), &rank));
  if (!rank) printf("%s]}\n", line);
  fflush(stdout);
  free(line);
  return 0;
}

static PetscErrorCode solve(MPI_Comm comm, Vec **start, PetscInt *starts)
{
  Mat H;
  Vec z;
  EPS eps;
  double seconds;

  PetscCall(make_matrix(comm, &H));
  PetscCall(MatCreateVecs(H, &z, NULL));
  PetscCall(EPSCreate(comm, &eps));
  PetscCall(EPSSetOperators(eps, H, NULL));
  PetscCall(EPSSetFromOptions(eps));
  if (flag("-named")) PetscCall(EPSSetType(eps, EPSKRYLOVSCHUR));
  PetscCall(EPSMonitorSet(eps, monitor, NULL, NULL));
  if (*starts) PetscCall(EPSSetInitialSpace(eps, *starts, *start));
  if (flag("-trap")) feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
  products = monitored = 0;
  seconds = MPI_Wtime();
  PetscCall(EPSSolve(eps));
  PetscCall(report(eps, z, MPI_Wtime() - seconds));
  if (flag("-then_largest")) { /* the same EPS again */
    PetscCall(EPSSetWhichEigenpairs(eps, EPS_LARGEST_MAGNITUDE));
    PetscCall(EPSSolve(eps));
    PetscCall(report(eps, z, 0));
  }
  if (flag("-warm") && !*starts) {
    PetscCall(EPSGetDimensions(eps, starts, NULL, NULL));
    PetscCall(VecDuplicateVecs(z, *starts, start));
    for (PetscInt j = 0; j < *starts; j++) PetscCall(EPSGetEigenvector(eps, j, (*start)[j], NULL));
  }
  PetscCall(EPSDestroy(&eps));
  PetscCall(VecDestroy(&z));
  return MatDestroy(&H);
}

/* A rank that spins takes the core from those that still work. */
static void wait_asleep(void)
{
  MPI_Request request;
  int done = 0;

  MPI_Ibarrier(MPI_COMM_WORLD, &request);
  while (MPI_Test(&request, &done, MPI_STATUS_IGNORE), !done) usleep(2000);
}

int main(int argc, char **argv)
{
  PetscInt cycles = 1;

  MPI_Init(&argc, &argv);
  for (PetscInt cycle = 0; cycle < cycles; cycle++) {
    char library[PETSC_MAX_PATH_LEN] = "";
    PetscInt solves = 1, starts = 0;
    Vec *start = NULL;

    PetscCall(SlepcInitialize(&argc, &argv, NULL, NULL));
    PetscCall(PetscOptionsGetInt(NULL, NULL, "-cycles", &cycles, NULL));
    PetscCall(PetscOptionsGetInt(NULL, NULL, "-solves", &solves, NULL));
    PetscCall(PetscOptionsGetString(NULL, NULL, "-load", library, sizeof library, NULL));
    PetscCheck(!*library || dlopen(library, RTLD_NOW | RTLD_GLOBAL), PETSC_COMM_SELF, PETSC_ERR_LIB, "%s", dlerror());
    rounding = flag("-rounding");
    slow = flag("-slow"); /* a product of a shell takes 8 ms */
    for (PetscInt j = 0; j < solves; j++) {
      MPI_Comm comm;

      MPI_Comm_split(MPI_COMM_WORLD, flag("-split") ? PetscGlobalRank % 2 : 0, 0, &comm);
      PetscCall(solve(flag("-warm") ? PETSC_COMM_WORLD : comm, &start, &starts));
      MPI_Comm_free(&comm);
      wait_asleep();
    }
    if (starts) PetscCall(VecDestroyVecs(starts, &start));
    PetscCall(SlepcFinalize());
  }
  return MPI_Finalize();
}
