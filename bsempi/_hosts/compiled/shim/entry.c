/* What a host links. It loads library.c at the first call, whose MPI would otherwise displace another in the host. */
#include <dlfcn.h>
#include <stdio.h>

#include "request.h"
#include "settings.h"

/* The program's own, if it has one. Its integers may have 4 or 8 bytes. */
extern void blacs_gridinfo_(int64_t *, int64_t *, int64_t *, int64_t *, int64_t *) __attribute__((weak));

static char failure[2048];
static _Thread_local int found;

static void *find(const char *name)
{
  static void *library;

  if (!library && !(library = dlopen(BSEMPI_LIBRARY, RTLD_LAZY)))
    snprintf(failure, sizeof failure, "%s. Run `bsempi plugin` as you did before, and link again", dlerror());
  return library ? dlsym(library, name) : NULL;
}

const char *bsempi_message(void)
{
  const char *(*message)(void) = find("bsempi_message");
  return message ? message() : failure;
}

int bsempi_found(void) { return found; }

/* The Fortran module calls this one. */
int bsempi_run_(bsempi_request *request)
{
  int (*answer)(bsempi_request *) = find("bsempi_answer");
  const int code = answer ? answer(request) : BSEMPI_FAILED;

  found = (int)request->found;
  return code;
}

bsempi_layout bsempi_layout_of(const int descriptor[9])
{
  const int *d = descriptor;
  int64_t context = d[1], grid[4] = {0, 0, context < 0 ? -1 : BSEMPI_NO_BLACS, -1};

  if (context >= 0 && blacs_gridinfo_) blacs_gridinfo_(&context, grid, grid + 1, grid + 2, grid + 3);
  return (bsempi_layout){d[2], d[3], d[4], d[5], d[6], d[7], d[8],
                         (int32_t)grid[0], (int32_t)grid[1], (int32_t)grid[2], (int32_t)grid[3]};
}

/* The members of a request, from the arguments of the same names. */
#define MATRIX .comm = comm, .scalar = scalar, .a = a, .b = b, .options = options
#define PRODUCTS MATRIX, .form = BSEMPI_PRODUCTS, .rows = rows, .context = context, .diagonal = diagonal
#define ROWS MATRIX, .form = BSEMPI_ROWS, .rows = rows, .strides = {row_stride, column_stride}
#define BLOCK_CYCLIC MATRIX, .form = BSEMPI_BLOCK_CYCLIC, .matrix = layout ? *layout : outside
#define STATES .nev = nev, .values = values, .residuals = residuals, .x = x, .y = y
#define CURVE .is_spectrum = 1, .curve = curve ? *curve : (bsempi_curve){0}

static const bsempi_layout outside = {.row = -1, .column = -1};

int bsempi_solve_products_f(MPI_Fint comm, int scalar, int64_t rows, bsempi_product a, bsempi_product b, void *context,
                            const double *diagonal, int nev, const char *options, double *values, double *residuals,
                            void *x, void *y)
{
  return bsempi_run_(&(bsempi_request){PRODUCTS, STATES});
}

int bsempi_solve_rows_f(MPI_Fint comm, int scalar, int64_t rows, const void *a, const void *b, int64_t row_stride,
                        int64_t column_stride, int nev, const char *options, double *values, double *residuals, void *x,
                        void *y)
{
  return bsempi_run_(&(bsempi_request){ROWS, STATES});
}

int bsempi_solve_block_cyclic_f(MPI_Fint comm, int scalar, const bsempi_layout *layout, const void *a, const void *b,
                                int nev, const char *options, double *values, double *residuals,
                                const bsempi_layout *vectors, void *x, void *y)
{
  return bsempi_run_(&(bsempi_request){BLOCK_CYCLIC, STATES, .vectors = vectors ? *vectors : layout ? *layout : outside});
}

int bsempi_spectrum_products_f(MPI_Fint comm, int scalar, int64_t rows, bsempi_product a, bsempi_product b,
                               void *context, const double *diagonal, const bsempi_curve *curve, const char *options)
{
  return bsempi_run_(&(bsempi_request){PRODUCTS, CURVE});
}

int bsempi_spectrum_rows_f(MPI_Fint comm, int scalar, int64_t rows, const void *a, const void *b, int64_t row_stride,
                           int64_t column_stride, const bsempi_curve *curve, const char *options)
{
  return bsempi_run_(&(bsempi_request){ROWS, CURVE});
}

int bsempi_spectrum_block_cyclic_f(MPI_Fint comm, int scalar, const bsempi_layout *layout, const void *a, const void *b,
                                   const bsempi_curve *curve, const char *options)
{
  return bsempi_run_(&(bsempi_request){BLOCK_CYCLIC, CURVE});
}
