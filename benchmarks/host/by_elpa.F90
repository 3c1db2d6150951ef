! The lowest states by ELPA's two-stage solver, which makes only the wanted vectors. A and B are used up.
module by_elpa
  use mpi
  use elpa
  use model
  implicit none

contains

  subroutine without_b(a, descriptor, values, x)
    NUMBERS(dp), intent(inout) :: a(:, :), x(:, :)
    integer, intent(in) :: descriptor(9)
    real(dp), intent(out) :: values(:)
    NUMBERS(dp), allocatable :: vectors(:, :)
    real(dp) :: spectrum(descriptor(3))
    class(elpa_t), pointer :: solver
    integer :: error

    allocate (vectors, mold=a)
    solver => solver_for(descriptor, shape(a), size(values))
    call solver%eigenvectors(a, spectrum, vectors, error)
    if (error /= ELPA_OK) error stop 'ELPA has failed'
    call elpa_deallocate(solver, error)
    values = spectrum(:size(values))
    x = vectors(:, :size(x, 2))
  end subroutine

#if IS_COMPLEX
  ! With the real form LL^T of order 2n, the outermost pairs of the skew matrix L^-1 J L^-T are the wanted ones. The two
  ! rows of a transition lie side by side, so with blocks twice as large no entry changes its rank.
  subroutine with_b(a, b, descriptor, values, x, y)
    complex(dp), allocatable, intent(inout) :: a(:, :), b(:, :)
    complex(dp), intent(inout) :: x(:, :), y(:, :)
    integer, intent(in) :: descriptor(9)
    real(dp), intent(out) :: values(:)
    real(dp), allocatable :: l(:, :), w(:, :), vectors(:, :), part(:, :), u(:, :, :)
    real(dp) :: spectrum(2*descriptor(3))
    class(elpa_t), pointer :: solver
    integer :: whole(9), narrow(9), local(2), order, nev, info, i, j

    order = 2*descriptor(3)
    nev = size(values)
    call describe(order, order, 2*block, whole, local)
    allocate (l(local(1), local(2)))
    l(1::2, 1::2) = real(a + b)
    l(2::2, 1::2) = aimag(a + b)
    l(1::2, 2::2) = aimag(b - a)
    l(2::2, 2::2) = real(a - b)
    deallocate (a, b)
    call pdpotrf('L', order, l, 1, 1, whole, info)
    call pdtrtri('L', 'N', order, l, 1, 1, whole, info)
    do j = 1, local(2)
      where (global([(i, i=1, local(1))], 1, 2*block) < global(j, 2, 2*block)) l(:, j) = 0
    end do
    allocate (w, mold=l)
    w(:, 1::2) = -l(:, 2::2)
    w(:, 2::2) = l(:, 1::2)
    call pdtrmm('R', 'L', 'T', 'N', order, order, 1.0_dp, l, 1, 1, whole, w, 1, 1, whole)

    allocate (vectors(local(1), 2*local(2)))
    solver => solver_for(whole, local, nev)
    call solver%skew_eigenvectors(w, spectrum, vectors, info)
    if (info /= ELPA_OK) error stop 'ELPA has failed'
    call elpa_deallocate(solver, info)
    values = -1/spectrum(:nev)

    call describe(order, nev, 2*block, narrow, local)
    narrow(6) = block
    allocate (u(local(1), size(x, 2), 2))
    do i = 1, 2
      part = vectors(:, (i - 1)*size(l, 2) + 1:(i - 1)*size(l, 2) + local(2))
      call pdtrmm('L', 'L', 'T', 'N', order, nev, 1.0_dp, l, 1, 1, whole, part, 1, 1, whole)
      call pdgemr2d(order, nev, part, 1, 1, whole, u(:, :, 3 - i), 1, 1, narrow, context)
    end do
    x = cmplx(u(1::2, :, 1) + u(2::2, :, 2), u(2::2, :, 1) - u(1::2, :, 2), dp)
    y = cmplx(u(1::2, :, 1) - u(2::2, :, 2), -u(2::2, :, 1) - u(1::2, :, 2), dp)
    do j = 1, size(x, 2)
      x(:, j) = x(:, j)*sqrt(values(min(nev, global(j, 2, block)))/2)
      y(:, j) = y(:, j)*sqrt(values(min(nev, global(j, 2, block)))/2)
    end do
  end subroutine
#else
  ! With A - B = LL^T, the symmetric L^T (A + B) L has the squares of the eigenvalues.
  subroutine with_b(a, b, descriptor, values, x, y)
    real(dp), allocatable, intent(inout) :: a(:, :), b(:, :)
    real(dp), intent(inout) :: x(:, :), y(:, :)
    integer, intent(in) :: descriptor(9)
    real(dp), intent(out) :: values(:)
    real(dp) :: root
    integer :: n, nev, info, j

    n = descriptor(3)
    nev = size(values)
    a = a + b
    b = a - 2*b
    call pdpotrf('L', n, b, 1, 1, descriptor, info)
    call pdtrmm('R', 'L', 'N', 'N', n, n, 1.0_dp, b, 1, 1, descriptor, a, 1, 1, descriptor)
    call pdtrmm('L', 'L', 'T', 'N', n, n, 1.0_dp, b, 1, 1, descriptor, a, 1, 1, descriptor)
    call without_b(a, descriptor, values, x)
    values = sqrt(values)
    y = x
    call pdtrmm('L', 'L', 'N', 'N', n, nev, 1.0_dp, b, 1, 1, descriptor, x, 1, 1, descriptor)
    call pdtrsm('L', 'L', 'T', 'N', n, nev, 1.0_dp, b, 1, 1, descriptor, y, 1, 1, descriptor)
    do j = 1, size(x, 2)
      root = sqrt(values(min(nev, global(j, 2, block))))
      x(:, j) = (x(:, j)/root + y(:, j)*root)/2
      y(:, j) = x(:, j) - y(:, j)*root
    end do
    deallocate (a, b)
  end subroutine
#endif

  function solver_for(descriptor, local, nev) result(solver)
    integer, intent(in) :: descriptor(9), local(2), nev
    class(elpa_t), pointer :: solver
    integer :: error

    if (elpa_init(20200417) /= ELPA_OK) error stop 'this ELPA is too old'
    solver => elpa_allocate(error)
    call solver%set('na', descriptor(3), error)
    call solver%set('nev', nev, error)
    call solver%set('local_nrows', local(1), error)
    call solver%set('local_ncols', local(2), error)
    call solver%set('nblk', descriptor(5), error)
    call solver%set('mpi_comm_parent', MPI_COMM_WORLD, error)
    call solver%set('process_row', place(1), error)
    call solver%set('process_col', place(2), error)
    error = solver%setup()
    call solver%set('solver', ELPA_SOLVER_2STAGE, error)
  end function
end module
