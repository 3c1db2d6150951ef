! Solves A = diag(2 + i/50) - 1/n and B = 0.5/n on a column of ranks, with each function of the module. Its integers may
! have 8 bytes. Rank 0 prints a line of JSON for each call.
program cyclic_host
  use, intrinsic :: iso_c_binding, only: c_int
  use mpi
  use bsempi
  implicit none
  integer, parameter :: dp = kind(1d0), n = 200, block = 10, nev = 4
  real(dp), allocatable :: a(:, :), b(:, :), x(:, :), y(:, :), whole(:, :)
  real(dp) :: values(nev), intensity(5, 2), dipoles(n, 2), energies(5) = [1.5_dp, 2.0_dp, 2.5_dp, 3.0_dp, 4.0_dp]
  integer(c_int) :: rank, ranks, error
  integer :: comm, desca(9), descx(9), grid(4), rows, first, i
  integer, allocatable :: own(:)

  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, error)
  comm = MPI_COMM_WORLD
  allocate (whole(n, n), source=-1.0_dp/n)
  do i = 1, n
    whole(i, i) = whole(i, i) + 2 + (i - 1)/50.0_dp
    dipoles(i, :) = [1.0_dp, cos(real(i, dp))]
  end do

  ! The first block is on the last rank, and the arrays have three rows of padding.
  own = [(i, i=1, n)]
  own = pack(own, mod((own - 1)/block + ranks - 1, int(ranks)) == rank)
  rows = size(own)
  allocate (a(rows + 3, n), b(rows + 3, n), x(rows + 1, nev), y(rows + 1, nev), source=0.5_dp/n)
  a(:rows, :) = whole(own, :)
  grid = [int(ranks), 1, int(rank), 0]
  desca = [1, 0, n, n, block, 7, ranks - 1, 0, rows + 3]
  descx = [1, 0, n, nev, block, 2, ranks - 1, 0, rows + 1]
  call show(bsempi_solve_block_cyclic(comm, desca, a, b, values, x, y, descx, grid=grid), values)
  call show(0, x(1, :)**2 - y(1, :)**2)
  call show(bsempi_solve_block_cyclic(comm, desca, a, b, values, x, y, descx, grid=grid, options='up_to=2.03'), values)
  call show(bsempi_solve_block_cyclic(comm, desca, a, b, values, x, y, grid=grid), values)
  call show(bsempi_solve_block_cyclic(comm, desca, a, b, values, x, y, descx), values)
  call curve(bsempi_spectrum_block_cyclic(comm, desca, a, b, dipoles, energies, intensity, grid, 'broadening=0.1 tol=1e-8'))

  rows = n/ranks
  first = rank*rows
  call curve(bsempi_spectrum_rows(comm, whole(first + 1:first + rows, :), b(:rows, :), dipoles(first + 1:first + rows, :), &
                                  energies, intensity, 'broadening=0.1 tol=1e-8'))
  call curve(bsempi_spectrum_products(comm, twice, dipoles=dipoles(first + 1:first + rows, :), energies=energies, &
                                      intensity=intensity, options='broadening=0.1 spin_factor=1'))
  call MPI_Finalize(error)

contains

  integer function twice(u, w)
    real(dp), intent(in) :: u(:, :)
    real(dp), intent(out) :: w(:, :)
    w = 2*u
    twice = 0
  end function

  subroutine curve(code)
    integer, intent(in) :: code
    call show(code, [intensity])
  end subroutine

  subroutine show(code, numbers)
    integer, intent(in) :: code
    real(dp), intent(in) :: numbers(:)
    character(400) :: list

    write (list, '(*(es23.16, :, ","))') numbers
    if (rank == 0) print '(2(a, i0), 5a)', '{"code": ', code, ', "found": ', bsempi_found(), ', "message": "', &
      bsempi_message(), '", "numbers": [', trim(list), ']}'
  end subroutine
end program
