/* The problem of cyclic_host.F90 on a row of ranks, through the functions of bsempi.h that take a layout or a curve. */
#include <bsempi.h>
#include <math.h>
#include <stdio.h>

enum { N = 200, BLOCK = 8, NEV = 4, POINTS = 5 };
static double a[N][N], b[N][N], dipoles[2][N], x[NEV][N], y[NEV][N];
static int rank;

static int twice(void *context, int64_t rows, int columns, const void *in, void *out)
{
  for (int64_t i = 0; i < rows * columns; i++) ((double *)out)[i] = 2 * ((const double *)in)[i];
  return context != NULL;
}

static void show(int code, const double *numbers, int count)
{
  if (rank) return;
  printf("{\"code\": %d, \"found\": %d, \"message\": \"%s\", \"numbers\": [", code, bsempi_found(), bsempi_message());
  for (int i = 0; i < count; i++) printf("%.17g%s", numbers[i], i < count - 1 ? ", " : "]}\n");
}

/* Column j of A. */
static void fill(double *column, int j)
{
  for (int i = 0; i < N; i++) column[i] = (i == j) * (2 + j / 50.0) - 1.0 / N;
}

int main(int argc, char **argv)
{
  double values[NEV], first[NEV], energies[POINTS] = {1.5, 2, 2.5, 3, 4}, intensity[2 * POINTS];
  const char *options = "broadening=0.1 tol=1e-8";
  int ranks;

  MPI_Init(&argc, &argv);
  MPI_Comm comm = MPI_COMM_WORLD;
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &ranks);
  for (int j = 0, local = 0; j < N; j++) {
    if (j / BLOCK % ranks == rank) fill(a[local++], j);
    for (int i = 0; i < N; i++) b[j][i] = 0.5 / N;
    dipoles[0][j] = 1, dipoles[1][j] = cos(j + 1);
  }
  const bsempi_layout layout = {N, N, BLOCK, BLOCK, 0, 0, N, 1, ranks, 0, rank};
  const bsempi_curve curve = {2, dipoles, POINTS, energies, intensity};
  show(bsempi_solve_block_cyclic(comm, BSEMPI_DOUBLE, &layout, a, b, NEV, NULL, values, NULL, NULL, x, y), values, NEV);
  for (int j = 0; j < NEV; j++) first[j] = x[j][10] * x[j][10] - y[j][10] * y[j][10];
  show(0, first, NEV);
  show(bsempi_spectrum_block_cyclic(comm, BSEMPI_DOUBLE, &layout, a, b, &curve, options), intensity, 2 * POINTS);

  const int rows = rank ? 0 : N;
  for (int j = 0; j < N; j++) fill(a[j], j);
  show(bsempi_spectrum_rows(comm, BSEMPI_DOUBLE, rows, a, b, N, 1, &curve, options), intensity, 2 * POINTS);
  options = "broadening=0.1 spin_factor=1";
  show(bsempi_spectrum_products(comm, BSEMPI_DOUBLE, rows, twice, NULL, NULL, NULL, &curve, options), intensity, 2 * POINTS);
  return MPI_Finalize();
}
