/* The arguments of any call of the library. bsempi.f90.in and request.py declare the same members. */
#ifndef BSEMPI_REQUEST_H
#define BSEMPI_REQUEST_H

#include "bsempi.h"

enum { BSEMPI_PRODUCTS = 1, BSEMPI_ROWS, BSEMPI_BLOCK_CYCLIC };
enum { BSEMPI_NO_BLACS = -2 }; /* as a rank's row in the grid */

typedef struct {
  int64_t comm, scalar, form, is_spectrum, rows, strides[2], nev, found;
  int64_t has_shapes, matrix_shape[2], vectors_shape[2]; /* of Fortran's arrays */
  const void *a, *b, *context, *diagonal;
  const char *options;
  void *values, *residuals, *x, *y;
  bsempi_layout matrix, vectors;
  bsempi_curve curve;
} bsempi_request;

/* In library.c. */
int bsempi_answer(bsempi_request *request);

#endif
