/* Hands a call of bsempi.h to library.py. It does not link PETSc, so a host may have any or none. */
#include <stdio.h>

#include "interpreter.h"
#include "request.h"

static _Thread_local char message[BSEMPI_TEXT];

const char *bsempi_message(void) { return message; }

static int check_mpi(MPI_Fint comm)
{
  int started, ended;

  if (!bsempi_shares("PMPI_Init")) {
    snprintf(message, sizeof message, "this program has another MPI, in %s, than the mpi4py and petsc4py of %s. Build "
             "those with the program's MPI, and run `bsempi plugin` again", bsempi_file_of("PMPI_Init"), BSEMPI_PYTHON);
    return BSEMPI_FAILED;
  }
  MPI_Initialized(&started);
  MPI_Finalized(&ended);
  if (started && !ended && MPI_Comm_f2c(comm) != MPI_COMM_NULL) return BSEMPI_OK;
  snprintf(message, sizeof message, "%s",
           started && !ended ? "comm is MPI_COMM_NULL" : "MPI is not running, or is linked statically");
  return BSEMPI_BAD_INPUT;
}

int bsempi_answer(bsempi_request *request)
{
  const MPI_Fint comm = (MPI_Fint)request->comm;
  int code = check_mpi(comm);

  if (!code) code = bsempi_call(MPI_Comm_f2c(comm), "library", "answer", message, "{s:K}", "at", BSEMPI_ADDRESS(request));
  return code == BSEMPI_FAULT ? BSEMPI_FAILED : code;
}
