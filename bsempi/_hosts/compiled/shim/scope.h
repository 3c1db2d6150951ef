/* Which problems of a host are ours, as far as that can be told without Python. It is a part of plugin.c. */

static const char *form_of(EPS eps)
{
#if SLEPC_VERSION_GE(3, 25, 0)
  Mat H, corner = NULL;

  if (eps->problem_type == EPS_LREP && !EPSGetOperators(eps, &H, NULL) && !MatNestGetSubMat(H, 0, 0, &corner))
    return corner ? "LREP" : "reduced LREP";
#endif
#if SLEPC_VERSION_GE(3, 22, 0)
  if (eps->problem_type == EPS_BSE) return "BSE";
#endif
  return eps->problem_type == EPS_NHEP ? "NHEP" : eps->problem_type == EPS_HEP ? "HEP" : NULL;
}

static const char *order_of(EPS eps)
{
  if (eps->which == EPS_SMALLEST_MAGNITUDE) return "magnitude";
  if (eps->which == EPS_SMALLEST_REAL && eps->problem_type == EPS_HEP) return "lowest";
  if (eps->which == EPS_TARGET_REAL && (eps->problem_type == EPS_HEP || eps->problem_type == EPS_NHEP)) return "target";
  return eps->which == EPS_TARGET_MAGNITUDE ? "target" : NULL;
}

/* An absolute threshold for the lowest states, or else NaN. */
static double threshold_of(EPS eps)
{
#if SLEPC_VERSION_GE(3, 23, 0)
  if (eps->stop == EPS_STOP_THRESHOLD && !eps->threlative && eps->thres > 0 && strcmp(order_of(eps), "target")) return eps->thres;
#endif
  (void)eps;
  return NAN;
}

/* Krylov-Schur has made its factor before we are called, and is then ahead. With inner iterations it is not. */
static PetscErrorCode inverts_by_iterations(ST st, PetscBool *iterates)
{
  PetscBool factored;
  KSP ksp;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)st, STSINVERT, iterates));
  if (!*iterates) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(STGetKSP(st, &ksp));
  PetscCall(PetscObjectTypeCompare((PetscObject)ksp, KSPPREONLY, &factored));
  *iterates = (PetscBool)!factored;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode find_obstacle(EPS eps, const char **why)
{
  PetscBool everywhere, shifted, iterates;
  STMatMode mode;

  PetscFunctionBegin;
  PetscCall(RGIsTrivial(eps->rg, &everywhere));
  PetscCall(PetscObjectTypeCompare((PetscObject)eps->st, STSHIFT, &shifted));
  PetscCall(inverts_by_iterations(eps->st, &iterates));
  PetscCall(STGetMatMode(eps->st, &mode));
  if (!form_of(eps)) *why = "its type is not EPS_BSE, EPS_LREP, EPS_NHEP or EPS_HEP";
  else if (eps->problem_type != EPS_HEP && eps->n % 2) *why = "a Bethe-Salpeter matrix has an even order";
  else if (!order_of(eps)) *why = "it asks for other eigenvalues than the smallest, or those near a target";
  else if (!(shifted || iterates) || mode == ST_MATMODE_INPLACE) *why = "it has a spectral transformation";
  else if (eps->nds) *why = "it has a deflation space";
  else if (!everywhere || eps->arbitrary) *why = "it selects eigenvalues by a region or a function";
  else if (eps->conv == EPS_CONV_USER || (eps->stop != EPS_STOP_BASIC && isnan(threshold_of(eps)))) *why = "it has a stopping rule of its own";
  else if (eps->balance != EPS_BALANCE_NONE) *why = "it is balanced";
  else *why = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Whether the hundred or so products that we save on a Hermitian shell take less time than our own work. That is the
   start of Python, and a share for each entry of the eigenvectors. */
static PetscErrorCode is_cheap(EPS eps, Mat mat, int *cheap)
{
  const double saved_products = 100, start_seconds = 0.5, entry_seconds = 1.5e-5;
  double fastest = INFINITY;
  Vec x, y;

  PetscFunctionBegin;
  PetscCall(MatCreateVecs(mat, &x, &y));
  PetscCall(VecSet(x, 1.0));
  for (int trial = 0; trial < 2; trial++) { /* the first may set things up */
    const double started = MPI_Wtime();
    PetscCall(MatMult(mat, x, y));
    fastest = fmin(fastest, MPI_Wtime() - started);
  }
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&y));
  *cheap = saved_products * fastest < start_seconds + entry_seconds * (double)eps->nev * (double)eps->nloc;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, cheap, 1, MPI_INT, MPI_LAND, PetscObjectComm((PetscObject)eps)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The kinds of Hermitian problem on which `benchmarks.plugin` shows Krylov-Schur ahead. eps.py knows one more. */
static PetscErrorCode find_disadvantage(EPS eps, Mat mat, const char **why)
{
  enum { LEAST_DENSE_ORDER = 1500, LEAST_ROWS_FOR_EACH_VALUE = 20 };
  MatType type;
  int cheap = 0;

  PetscFunctionBegin;
  PetscCall(MatGetType(mat, &type));
  if (strstr(type, "aij")) *why = "SLEPc is faster on a sparse Hermitian matrix";
  else if (strstr(type, "dense")) *why = eps->n < LEAST_DENSE_ORDER ? "SLEPc is faster on a small Hermitian matrix" : NULL;
  else if (!strcmp(order_of(eps), "target") && eps->target != 0) *why = NULL; /* SLEPc may find nothing there */
  else if (eps->nev > eps->n / LEAST_ROWS_FOR_EACH_VALUE) *why = "SLEPc is faster for over 5% of a Hermitian spectrum";
  else PetscCall(is_cheap(eps, mat, &cheap));
  if (cheap) *why = "SLEPc is faster on a Hermitian shell whose products take so little time";
  PetscFunctionReturn(PETSC_SUCCESS);
}
