/* The EPS type "bsempi", and a wrapper of "krylovschur" for hosts that name that one themselves. See eps.py. */
#include <slepc/private/epsimpl.h>

#include <limits.h>
#include <math.h>
#include <stdlib.h>

#include "interpreter.h"

#if PETSC_VERSION_LT(3, 18, 0) || !defined(PETSC_USE_REAL_DOUBLE)
#error "the plug-in needs PETSc 3.18 or later in double precision"
#endif
#if PETSC_VERSION_LT(3, 19, 0)
#define PETSC_SUCCESS 0
#endif

#include "scope.h"

enum { DECLINED, CONVERGED, ITERATION_LIMIT, STALLED }; /* Outcome in eps.py */
typedef PetscErrorCode (*Operation)(EPS);

static PetscBool solving; /* so that an EPS which is made during our solve is left alone */

/* Called from Python. */

static int report(EPS eps, int iterations, int converged, int count, const double *values, const double *errors, int last)
{
  PetscScalar shift = 0;
  PetscBool inverted = PETSC_FALSE;

  if (!last) PetscCall(STGetShift(eps->st, &shift)); /* monitors undo the transformation */
  if (!last) PetscCall(PetscObjectTypeCompare((PetscObject)eps->st, STSINVERT, &inverted));
  eps->its = iterations;
  eps->nconv = converged;
  for (int i = 0; i < count; i++) {
    eps->eigr[i] = inverted && values[i] != shift ? 1 / (values[i] - shift) : values[i] - shift;
    eps->errest[i] = errors[i];
  }
  if (!last) PetscCall(EPSMonitor(eps, iterations, converged, eps->eigr, eps->eigi, eps->errest, count));
  return 0;
}

/* A threshold may take more eigenvalues than there is room for. */
static int reserve(EPS eps, int count)
{
  if (count <= eps->ncv) return 0;
  eps->ncv = count;
  PetscCall(EPSAllocateSolution(eps, 1));
  for (int i = 0; i <= count; i++) eps->eigi[i] = 0, eps->perm[i] = i;
  return 0;
}

static int move_column(EPS eps, int left, int index, PetscScalar *ours, int store)
{
  BV basis = left ? eps->W : eps->V;
  Vec column;
  PetscScalar *theirs;

  PetscCall(BVGetColumn(basis, index, &column));
  PetscCall(VecGetArray(column, &theirs));
  PetscCall(PetscArraycpy(store ? theirs : ours, store ? ours : theirs, eps->nloc));
  PetscCall(VecRestoreArray(column, &theirs));
  PetscCall(BVRestoreColumn(basis, index, &column));
  return 0;
}

/* The name of an object that is attached to the EPS says how we solved it. */

static PetscErrorCode set_summary(EPS eps, const char *text)
{
  PetscContainer note = NULL;

  PetscFunctionBegin;
  if (text) PetscCall(PetscContainerCreate(PetscObjectComm((PetscObject)eps), &note));
  if (text) PetscCall(PetscObjectSetName((PetscObject)note, text));
  PetscCall(PetscObjectCompose((PetscObject)eps, "bsempi_summary", (PetscObject)note));
  PetscCall(PetscContainerDestroy(&note));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode view(EPS eps, PetscViewer viewer)
{
  PetscObject note;
  PetscBool ascii;

  PetscFunctionBegin;
  PetscCall(PetscObjectQuery((PetscObject)eps, "bsempi_summary", &note));
  PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &ascii));
  if (note && ascii) PetscCall(PetscViewerASCIIPrintf(viewer, "  %s\n", note->name));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* SLEPc keeps an orthonormal basis of the invariant subspace, until an eigenvector is asked for. */

static PetscErrorCode keep_basis(EPS eps)
{
  Mat R;

  PetscFunctionBegin;
  PetscCall(MatCreateSeqDense(PETSC_COMM_SELF, eps->nconv, eps->nconv, NULL, &R));
  PetscCall(BVSetActiveColumns(eps->V, 0, eps->nconv));
  PetscCall(BVOrthogonalize(eps->V, R));
  PetscCall(PetscObjectCompose((PetscObject)eps, "bsempi_triangle", (PetscObject)R));
  PetscCall(MatDestroy(&R));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode vectors_from_basis(EPS eps)
{
  Mat R;

  PetscFunctionBegin;
  PetscCall(PetscObjectQuery((PetscObject)eps, "bsempi_triangle", (PetscObject *)&R));
  PetscCall(BVSetActiveColumns(eps->V, 0, eps->nconv));
  PetscCall(BVMultInPlace(eps->V, R, 0, eps->nconv));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sets eps->reason, or else says in `text` why the problem is not ours. */
static PetscErrorCode attempt(EPS eps, int intercepting, char text[BSEMPI_TEXT])
{
  const char *obstacle = NULL;
  const char *criterion = eps->conv == EPS_CONV_ABS ? "absolute" : eps->conv == EPS_CONV_REL ? "relative" : "normalized";
  int outcome = DECLINED;
  Mat mat;

  PetscFunctionBegin;
  PetscCall(EPSGetOperators(eps, &mat, NULL));
  PetscCall(find_obstacle(eps, &obstacle));
  if (!obstacle && intercepting && eps->problem_type == EPS_HEP) PetscCall(find_disadvantage(eps, mat, &obstacle));
  if (obstacle) PetscCall(PetscStrncpy(text, obstacle, BSEMPI_TEXT));
  else {
    PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL)); /* a shell can only be asked by trying */
    solving = PETSC_TRUE;
    outcome = bsempi_call(PetscObjectComm((PetscObject)eps), "eps", "solve", text,
                          "{s:K,s:K,s:K,s:K,s:K, s:s,s:s,s:d,s:d,s:L,s:L, s:d,s:s,s:L,s:L, s:i,s:i}",
                          "eps", BSEMPI_ADDRESS(eps), "mat", BSEMPI_ADDRESS(mat),
                          "report", BSEMPI_ADDRESS(report), "move_column", BSEMPI_ADDRESS(move_column),
                          "reserve", BSEMPI_ADDRESS(reserve),
                          "form", form_of(eps), "order", order_of(eps), "target", (double)PetscRealPart(eps->target),
                          "threshold", threshold_of(eps), "nev", (long long)eps->nev, "ncv", (long long)eps->ncv,
                          "tol", (double)eps->tol, "criterion", criterion, "max_it", (long long)eps->max_it,
                          "starts", (long long)eps->nini, "two_sided", (int)eps->twosided, "intercepting", intercepting);
    solving = PETSC_FALSE;
    PetscCall(PetscPopErrorHandler());
  }
  if (outcome == CONVERGED) eps->reason = EPS_CONVERGED_TOL;
  else if (outcome == ITERATION_LIMIT) eps->reason = EPS_DIVERGED_ITS;
  else if (outcome == STALLED) eps->reason = EPS_DIVERGED_BREAKDOWN;
  else eps->nconv = eps->its = 0;
  if (eps->reason) eps->ops->computevectors = eps->problem_type == EPS_NHEP && eps->nconv ? vectors_from_basis : NULL;
  if (eps->reason && eps->ops->computevectors) PetscCall(keep_basis(eps));
  PetscCall(set_summary(eps, eps->reason ? text : NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode nothing(EPS eps)
{
  (void)eps;
  return PETSC_SUCCESS;
}

/* -eps_type bsempi */

static PetscErrorCode solve(EPS eps)
{
  char text[BSEMPI_TEXT];

  PetscFunctionBegin;
  PetscCall(attempt(eps, 0, text));
  PetscCheck(eps->reason, PetscObjectComm((PetscObject)eps), PETSC_ERR_SUP, "bsempi cannot solve this problem: %s", text);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode set_up(EPS eps)
{
  PetscFunctionBegin;
  if (eps->stop == EPS_STOP_BASIC) eps->nev = PetscMax(eps->nev, 1);
  eps->mpd = eps->ncv = PetscMax(eps->nev + 2, PetscMax(PetscAbsInt(eps->nini), PetscAbsInt(eps->ninil)));
  if (eps->max_it <= 0) eps->max_it = 200;
  if (!eps->which) eps->which = eps->problem_type == EPS_HEP ? EPS_SMALLEST_REAL : EPS_SMALLEST_MAGNITUDE;
  PetscCall(STSetType(eps->st, STSHIFT)); /* so that nothing is factored or copied for a target */
  PetscCall(STSetShift(eps->st, 0));
  PetscCall(EPSAllocateSolution(eps, 1));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode set_up_sort(EPS eps)
{
  PetscFunctionBegin;
  if (eps->which == EPS_TARGET_REAL) eps->sc->comparison = SlepcCompareTargetReal;
  else if (eps->which == EPS_TARGET_MAGNITUDE) eps->sc->comparison = SlepcCompareTargetMagnitude;
  else eps->sc->comparison = eps->which == EPS_SMALLEST_REAL ? SlepcCompareSmallestReal : SlepcCompareSmallestMagnitude;
  eps->sc->comparisonctx = &eps->target;
  eps->sc->map = NULL;
  eps->sc->mapobj = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode create(EPS eps)
{
  PetscFunctionBegin;
  eps->categ = EPS_CATEGORY_OTHER;
  eps->useds = PETSC_FALSE;
  eps->ops->setup = set_up;
  eps->ops->setupsort = set_up_sort;
  eps->ops->solve = solve;
  eps->ops->backtransform = nothing;
  eps->ops->view = view;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* -bsempi_intercept. Krylov-Schur is set up as ever, which chooses its solve and computevectors for each EPS. */

static Operation create_original;
static struct _EPSOps original;

static PetscErrorCode solve_or_pass_on(EPS eps)
{
  char text[BSEMPI_TEXT];
  Operation theirs;

  PetscFunctionBegin;
  PetscCall(attempt(eps, 1, text));
  if (eps->reason) {
    eps->ops->backtransform = nothing;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  for (char *letter = text; (letter = strchr(letter, '\n'));) *letter = ' ';
  PetscCall(PetscFPrintf(PetscObjectComm((PetscObject)eps), PETSC_STDERR, "bsempi: left to krylovschur: %s\n", text));
  for (PetscInt i = 0; i < eps->ncv; i++) eps->eigr[i] = eps->errest[i] = 0;
  PetscCall(PetscObjectQueryFunction((PetscObject)eps, "bsempi_solve_C", &theirs));
  PetscCall(theirs(eps));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode set_up_intercepted(EPS eps)
{
  PetscFunctionBegin;
  eps->ops->backtransform = original.backtransform;
  PetscCall(original.setup(eps));
  PetscCall(PetscObjectComposeFunction((PetscObject)eps, "bsempi_solve_C", eps->ops->solve));
  eps->ops->solve = solve_or_pass_on;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode view_intercepted(EPS eps, PetscViewer viewer)
{
  PetscFunctionBegin;
  PetscCall(view(eps, viewer));
  PetscCall(original.view(eps, viewer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode create_intercepted(EPS eps)
{
  PetscBool wanted = PETSC_FALSE;

  PetscFunctionBegin;
  PetscCall(create_original(eps));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-bsempi_intercept", &wanted, NULL));
  if (wanted && !solving) {
    original = *eps->ops;
    eps->ops->setup = set_up_intercepted;
    eps->ops->view = view_intercepted;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Structures have another layout in another build, so none is touched before this. A soname does not tell a real
   PETSc from a complex one, and so its file must be the same. */
static int fits_host(void)
{
  const char *symbols[] = {"PetscInitialize", "EPSCreate", "PMPI_Init"}, *names[] = {"PETSc", "SLEPc", "MPI"};
  char path[PATH_MAX];

  for (int i = 0; i < 3; i++) {
    const char *theirs = bsempi_file_of(symbols[i]);
    if (bsempi_shares(symbols[i]) && (i || (realpath(theirs, path) && !strcmp(path, BSEMPI_PETSC)))) continue;
    if (PetscGlobalRank <= 0)
      fprintf(stderr, "bsempi: the plug-in is off: this program has another %s, in %s. The plug-in was built on %s. Run "
              "`bsempi plugin` in a Python whose petsc4py is built on the program's PETSc, which must be a shared "
              "library\n", names[i], theirs, BSEMPI_PETSC);
    return 0;
  }
  return 1;
}

/* PETSc makes this name from that of the file, libbsempi.so, and calls it in each PetscInitialize. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_bsempi(void)
{
  Operation registered;

  if (!fits_host()) return PETSC_SUCCESS;
  PetscFunctionBegin;
  PetscCall(EPSRegister("bsempi", create));
  PetscCall(PetscFunctionListFind(EPSList, EPSKRYLOVSCHUR, &registered));
  if (registered != create_intercepted) create_original = registered;
  PetscCall(EPSRegister(EPSKRYLOVSCHUR, create_intercepted));
  PetscFunctionReturn(PETSC_SUCCESS);
}
