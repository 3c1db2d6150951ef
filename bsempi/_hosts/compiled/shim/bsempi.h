/* The smallest positive states, and the absorption spectrum, of a definite Bethe-Salpeter matrix
   H = [[A, B], [-conj(B), -conj(A)]].

   The matrix is given by products, by rows, or block-cyclic. For the first two, each rank owns `rows` consecutive rows of
   A, B, X and Y, in the order of the ranks, and n is their sum. A block of vectors is this rank's rows, one column after
   the other. The functions are collective, never abort, and return the same code on every rank. Each has a twin that
   ends in _f, which takes a Fortran communicator. docs/library.md has examples. */
#ifndef BSEMPI_H
#define BSEMPI_H

#include <mpi.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The type of the entries of A, B, the dipoles and all vectors. */
enum { BSEMPI_FLOAT = 1, BSEMPI_DOUBLE, BSEMPI_FLOAT_COMPLEX, BSEMPI_DOUBLE_COMPLEX };

/* After BSEMPI_NOT_CONVERGED the results hold the best iterate, and after BSEMPI_TOO_MANY the lowest nev of the states
   up to the energy. After the other errors they are unchanged. */
enum { BSEMPI_OK, BSEMPI_FAILED, BSEMPI_BAD_INPUT, BSEMPI_NOT_CONVERGED, BSEMPI_NOT_DEFINITE, BSEMPI_TOO_MANY };

/* Writes A or B times `in` to `out`, and returns 0. It is called on all ranks at once. */
typedef int (*bsempi_product)(void *context, int64_t rows, int columns, const void *in, void *out);

/* A block-cyclic matrix whose local array is stored by columns. Everything counts from 0. */
typedef struct {
  int64_t height, width;             /* of the whole matrix */
  int64_t block_height, block_width;
  int64_t first_row, first_column;   /* the place in the grid that holds the first block */
  int64_t leading;                   /* the leading dimension of this rank's array */
  int64_t grid_height, grid_width;
  int64_t row, column;               /* this rank's place in the grid. Outside it they are -1, and nothing else is read */
} bsempi_layout;

/* An absorption spectrum to be computed. */
typedef struct {
  int64_t operators;
  const void *dipoles;    /* a column for each operator: this rank's rows, or all n for a block-cyclic matrix */
  int64_t points;
  const double *energies;
  double *intensity;      /* `points` values for each operator in turn, on every rank */
} bsempi_curve;

/* How this thread's last call ended, in UTF-8. */
const char *bsempi_message(void);

/* How many states this thread's last solve has found. With the option up_to, that may be more or less than nev. */
int bsempi_found(void);

/* The layout of a ScaLAPACK descriptor. It asks the program's own BLACS for the grid. */
bsempi_layout bsempi_layout_of(const int descriptor[9]);

/* From products. `b` is NULL for B = 0. `diagonal` is this rank's part of that of A, roughly, or NULL.
   `options` is NULL or a text such as "tol=1e-8 criterion=relative". With "start=K", the first K columns of x and y
   are starting vectors. `residuals`, `x` and `y` may be NULL. */
int bsempi_solve_products_f(MPI_Fint comm, int scalar, int64_t rows, bsempi_product a, bsempi_product b, void *context,
                            const double *diagonal, int nev, const char *options, double *values, double *residuals,
                            void *x, void *y);

/* From dense rows. Entry j of this rank's row i is a[i * row_stride + j * column_stride], and likewise in b. */
int bsempi_solve_rows_f(MPI_Fint comm, int scalar, int64_t rows, const void *a, const void *b, int64_t row_stride,
                        int64_t column_stride, int nev, const char *options, double *values, double *residuals, void *x,
                        void *y);

/* From both triangles of a block-cyclic A and B. x and y are the first nev columns of matrices in the layout `vectors`,
   or in that of A if it is NULL. */
int bsempi_solve_block_cyclic_f(MPI_Fint comm, int scalar, const bsempi_layout *layout, const void *a, const void *b,
                                int nev, const char *options, double *values, double *residuals,
                                const bsempi_layout *vectors, void *x, void *y);

/* The spectrum of all states, from the same three forms. */
int bsempi_spectrum_products_f(MPI_Fint comm, int scalar, int64_t rows, bsempi_product a, bsempi_product b,
                               void *context, const double *diagonal, const bsempi_curve *curve, const char *options);
int bsempi_spectrum_rows_f(MPI_Fint comm, int scalar, int64_t rows, const void *a, const void *b, int64_t row_stride,
                           int64_t column_stride, const bsempi_curve *curve, const char *options);
int bsempi_spectrum_block_cyclic_f(MPI_Fint comm, int scalar, const bsempi_layout *layout, const void *a, const void *b,
                                   const bsempi_curve *curve, const char *options);

/* The same functions with a C communicator. They are compiled with the program, and so with its own MPI. */

static inline MPI_Fint bsempi_handle_(MPI_Comm comm)
{
  int started, ended;
  MPI_Initialized(&started);
  MPI_Finalized(&ended);
  return started && !ended ? MPI_Comm_c2f(comm) : 0;
}

static inline int bsempi_solve_products(MPI_Comm comm, int scalar, int64_t rows, bsempi_product a, bsempi_product b,
                                        void *context, const double *diagonal, int nev, const char *options,
                                        double *values, double *residuals, void *x, void *y)
{
  return bsempi_solve_products_f(bsempi_handle_(comm), scalar, rows, a, b, context, diagonal, nev, options, values,
                                 residuals, x, y);
}

static inline int bsempi_solve_rows(MPI_Comm comm, int scalar, int64_t rows, const void *a, const void *b,
                                    int64_t row_stride, int64_t column_stride, int nev, const char *options,
                                    double *values, double *residuals, void *x, void *y)
{
  return bsempi_solve_rows_f(bsempi_handle_(comm), scalar, rows, a, b, row_stride, column_stride, nev, options, values,
                             residuals, x, y);
}

static inline int bsempi_solve_block_cyclic(MPI_Comm comm, int scalar, const bsempi_layout *layout, const void *a,
                                            const void *b, int nev, const char *options, double *values,
                                            double *residuals, const bsempi_layout *vectors, void *x, void *y)
{
  return bsempi_solve_block_cyclic_f(bsempi_handle_(comm), scalar, layout, a, b, nev, options, values, residuals,
                                     vectors, x, y);
}

static inline int bsempi_spectrum_products(MPI_Comm comm, int scalar, int64_t rows, bsempi_product a, bsempi_product b,
                                           void *context, const double *diagonal, const bsempi_curve *curve,
                                           const char *options)
{
  return bsempi_spectrum_products_f(bsempi_handle_(comm), scalar, rows, a, b, context, diagonal, curve, options);
}

static inline int bsempi_spectrum_rows(MPI_Comm comm, int scalar, int64_t rows, const void *a, const void *b,
                                       int64_t row_stride, int64_t column_stride, const bsempi_curve *curve,
                                       const char *options)
{
  return bsempi_spectrum_rows_f(bsempi_handle_(comm), scalar, rows, a, b, row_stride, column_stride, curve, options);
}

static inline int bsempi_spectrum_block_cyclic(MPI_Comm comm, int scalar, const bsempi_layout *layout, const void *a,
                                               const void *b, const bsempi_curve *curve, const char *options)
{
  return bsempi_spectrum_block_cyclic_f(bsempi_handle_(comm), scalar, layout, a, b, curve, options);
}

#ifdef __cplusplus
}
#endif
#endif
