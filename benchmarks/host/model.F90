! The excitons of a two-dimensional semiconductor with two bands, as block-cyclic matrices on a BLACS grid.
module model
  implicit none
  integer, parameter :: dp = kind(1d0), block = 64
  real(dp), parameter :: pi = acos(-1.0_dp)
  integer :: context, grid(2), place(2)

contains

  subroutine make_grid(ranks)
    integer, intent(in) :: ranks
    integer :: columns

    do columns = int(sqrt(real(ranks))), 1, -1
      if (mod(ranks, columns) == 0) exit
    end do
    call blacs_get(-1, 0, context)
    call blacs_gridinit(context, 'C', ranks/columns, columns)
    call blacs_gridinfo(context, grid(1), grid(2), place(1), place(2))
  end subroutine

  ! The descriptor of a matrix, and the shape of this rank's array for it.
  subroutine describe(height, width, side, descriptor, local)
    integer, intent(in) :: height, width, side
    integer, intent(out) :: descriptor(9), local(2)
    integer, external :: numroc
    integer :: info

    local = max(1, [numroc(height, side, place(1), 0, grid(1)), numroc(width, side, place(2), 0, grid(2))])
    call descinit(descriptor, height, width, side, side, 0, 0, context, local(1), info)
  end subroutine

  ! The global index of a local row (axis 1) or column (axis 2).
  elemental integer function global(local, axis, side)
    integer, intent(in) :: local, axis, side

    global = ((local - 1)/side*grid(axis) + place(axis))*side + mod(local - 1, side) + 1
  end function

  ! Energies are in eV. The n momenta cover the zone evenly, and the screening is that of a sheet.
  subroutine fill(n, a, b)
    integer, intent(in) :: n
    NUMBERS(dp), intent(out) :: a(:, :)
    NUMBERS(dp), intent(out), optional :: b(:, :)
    real(dp) :: k(2, n), sines(2, n), cosines(2, n), q, attraction
    NUMBERS(dp) :: phase(n)
    integer :: i, j, row, column

    k(1, :) = [(2*pi*(i - 0.5_dp)/n, i=1, n)]
    k(2, :) = [(2*pi*modulo(i*(sqrt(5.0_dp) - 1)/2, 1.0_dp), i=1, n)]
    sines = sin(k/2)
    cosines = cos(k/2)
#if IS_COMPLEX
    phase = exp(cmplx(0, k(1, :) + 2*k(2, :), dp))
#else
    phase = 1
#endif
    do column = 1, size(a, 2)
      j = global(column, 2, block)
      do row = 1, size(a, 1)
        i = global(row, 1, block)
        q = sqrt(4*sum((sines(:, i)*cosines(:, j) - cosines(:, i)*sines(:, j))**2) + 4.0_dp/n)
        attraction = 4/(n*q*(1 + 2*q))
        a(row, column) = (0.8_dp/n - attraction)*phase(i)/phase(j)
        if (i == j) a(row, column) = 0.8_dp/n - attraction + 4 + 3*sum(sines(:, i)**2)
        if (present(b)) b(row, column) = (0.8_dp/n - 0.1_dp*attraction)*phase(i)*phase(j)
      end do
    end do
  end subroutine
end module
