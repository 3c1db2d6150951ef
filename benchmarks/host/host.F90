! host N NEV BLOCKS [OPTIONS]: fills A, or with BLOCKS = 2 also B, and finds the lowest states by ELPA and then by bsempi.
! It prints a line of JSON with the seconds and the peak memory of each, and how far their answers differ.
program host
  use mpi
  use bsempi
  use model
  use by_elpa
  implicit none
  NUMBERS(dp), allocatable :: a(:, :), b(:, :), x(:, :), y(:, :), x_elpa(:, :), y_elpa(:, :)
  real(dp), allocatable :: values(:), values_elpa(:)
  real(dp) :: start, elpa_cost(2), our_cost(2), distance
  character(200) :: options
  integer :: n, nev, desca(9), descx(9), square(2), narrow(2), rank, ranks, error
  logical :: coupled

  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, error)
  n = argument(1)
  nev = argument(2)
  coupled = argument(3) == 2
  call get_command_argument(4, options)
  call make_grid(ranks)
  call describe(n, n, block, desca, square)
  call describe(n, nev, block, descx, narrow)
  allocate (values(nev), values_elpa(nev), x_elpa(narrow(1), narrow(2)))
  if (coupled) allocate (y_elpa, mold=x_elpa)

  call begin()
  if (coupled) then
    call with_b(a, b, desca, values_elpa, x_elpa, y_elpa)
  else
    call without_b(a, desca, values_elpa, x_elpa)
  end if
  elpa_cost = cost()

  allocate (x, mold=x_elpa)
  if (coupled) allocate (y, mold=x)
  call begin()
  if (bsempi_solve_block_cyclic(MPI_COMM_WORLD, desca, a, b, values, x, y, descx, options=options) /= BSEMPI_OK) then
    error stop bsempi_message()
  end if
  our_cost = cost()

  distance = distance_of_spans()
  if (rank == 0) print '(2(a, es10.3, ",", es10.3), 2(a, es10.3), 3a)', '{"elpa": [', elpa_cost, '], "bsempi": [', our_cost, &
    '], "values": ', maxval(abs(values/values_elpa - 1)), ', "vectors": ', distance, ', "message": "', bsempi_message(), '"}'
  call blacs_gridexit(context)
  call MPI_Finalize(error)

contains

  integer function argument(at)
    integer, intent(in) :: at

    call get_command_argument(at, options)
    read (options, *) argument
  end function

  ! Fills the matrices, and starts the clock and the record of the peak memory anew.
  subroutine begin()
    integer :: file

    if (.not. allocated(a)) allocate (a(square(1), square(2)))
    if (coupled) allocate (b, mold=a)
    call fill(n, a, b)
    open (newunit=file, file='/proc/self/clear_refs', action='write')
    write (file, '(a)') '5'
    close (file)
    call MPI_Barrier(MPI_COMM_WORLD, error)
    start = MPI_Wtime()
  end subroutine

  ! The seconds, and the bytes of the whole process, on the rank that took most.
  function cost()
    real(dp) :: cost(2)
    character(100) :: line
    integer :: file

    cost(1) = MPI_Wtime() - start
    open (newunit=file, file='/proc/self/status', action='read')
    do
      read (file, '(a)') line
      if (line(:6) == 'VmHWM:') exit
    end do
    close (file)
    read (line(8:), *) cost(2)
    cost(2) = 1024*cost(2)
    call MPI_Allreduce(MPI_IN_PLACE, cost, 2, MPI_DOUBLE_PRECISION, MPI_MAX, MPI_COMM_WORLD, error)
  end function

  ! The largest entry of our vectors that is left after their projection on ELPA's.
  real(dp) function distance_of_spans() result(distance)
    NUMBERS(dp), parameter :: one = 1
    NUMBERS(dp), allocatable :: overlaps(:, :)
    integer :: small(9), local(2)

#if IS_COMPLEX
#define GEMM pzgemm
#else
#define GEMM pdgemm
#endif
    call describe(nev, nev, block, small, local)
    allocate (overlaps(local(1), local(2)))
    call GEMM('C', 'N', nev, nev, n, one, x_elpa, 1, 1, descx, x, 1, 1, descx, 0*one, overlaps, 1, 1, small)
    if (coupled) call GEMM('C', 'N', nev, nev, n, -one, y_elpa, 1, 1, descx, y, 1, 1, descx, one, overlaps, 1, 1, small)
    call GEMM('N', 'N', n, nev, nev, -one, x_elpa, 1, 1, descx, overlaps, 1, 1, small, one, x, 1, 1, descx)
    if (coupled) call GEMM('N', 'N', n, nev, nev, -one, y_elpa, 1, 1, descx, overlaps, 1, 1, small, one, y, 1, 1, descx)
    distance = 0
    if (global(1, 2, block) <= nev) distance = maxval(abs(x))
    if (global(1, 2, block) <= nev .and. coupled) distance = max(distance, maxval(abs(y)))
    call MPI_Allreduce(MPI_IN_PLACE, distance, 1, MPI_DOUBLE_PRECISION, MPI_MAX, MPI_COMM_WORLD, error)
  end function
end program
