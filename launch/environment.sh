# Sourced by the launchers: `activate [run|test]` builds the environment if needed and enters it.
# Everything is said on standard error. The settings are listed in docs/install.md.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
PETSC_RELEASE=${BSEMPI_PETSC_VERSION:-3.26.1}
SLEPC_RELEASE=${BSEMPI_SLEPC_VERSION:-3.26.1}
SCALAR=${BSEMPI_SCALAR:-complex}
CACHE=${BSEMPI_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/bsempi}
[[ $CACHE = /* ]] || CACHE=$PWD/$CACHE
# Inside an activated environment `python3` is ours, so remember the one it was made from.
PYTHON=${BSEMPI_PYTHON:-${_BSEMPI_BASE_PYTHON:-python3}}

say() { printf 'bsempi set-up: %s\n' "$*" >&2; }
die() { say "$*"; exit 1; }

# Debian packages that a build of PETSc still needs here.
missing_packages() {
    local include
    command -v gcc >/dev/null && echo '#include <stdio.h>' | gcc -E - >/dev/null 2>&1 || echo gcc libc6-dev
    command -v g++ >/dev/null || echo g++
    command -v make >/dev/null || echo make
    echo 'int main(void){return 0;}' | gcc -x c - -o /dev/null -lopenblas 2>/dev/null || echo libopenblas-dev
    if ! command -v "$PYTHON" >/dev/null; then
        echo python3 python3-venv python3-dev ca-certificates
        return
    fi
    "$PYTHON" -c 'import ensurepip' 2>/dev/null || echo python3-venv
    include=$("$PYTHON" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [[ -f $include/Python.h ]] || echo python3-dev
}

can_install() { [[ $(id -u) = 0 ]] && command -v apt-get >/dev/null; }

apt_install() {
    say "installing system packages: $*"
    export DEBIAN_FRONTEND=noninteractive
    local log
    log=$({
        dpkg --configure -a # finishes an interrupted installation
        apt-get -q update
        apt-get -qy -o DPkg::Lock::Timeout=300 install --no-install-recommends "$@"
    } 2>&1 </dev/null) || die "apt-get failed:"$'\n'"$(tail -n 20 <<<"$log")"
}

require_packages() {
    (($#)) || return 0
    can_install || die "system packages are missing. Ask for these, then run this command again:
    sudo apt-get install $*"
    apt_install "$@"
}

# step NAME DESCRIPTION COMMAND...: runs once. The stamp is written last, so an interrupted step is repeated.
step() {
    local name=$1 description=$2 start=$SECONDS
    shift 2
    [[ -e $ENV/stamps/$name ]] && return
    say "$description"
    if ! "$@" >"$ENV/logs/$name.log" 2>&1 </dev/null; then
        tail -n 30 "$ENV/logs/$name.log" >&2
        die "failed; the whole log is $ENV/logs/$name.log"
    fi
    touch "$ENV/stamps/$name"
    say "  ${name%%-*}: done in $((SECONDS - start)) s"
}

pip_() { env -u PYTHONPATH "$ENV/venv/bin/python" -m pip --disable-pip-version-check "$@"; }

# The package is not installed: PYTHONPATH names the checkout, so that all clones share the environment.
add_command() {
    printf '#!/bin/sh\nexec "$(dirname "$0")/python" -P -m bsempi "$@"\n' >"$ENV/venv/bin/bsempi"
    chmod +x "$ENV/venv/bin/bsempi"
}

conda_program() { command -v micromamba || command -v mamba || command -v conda; }

make_conda_environment() {
    sed "s/=\*complex\*/=*$SCALAR*/" "$ROOT/environment.yml" >"$ENV/environment.yml"
    rm -rf "$ENV/venv"
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$(conda_program)" env create -p "$ENV/venv" -f "$ENV/environment.yml" &&
        env -u PYTHONPATH -u PETSC_DIR -u PETSC_ARCH timeout 120 "$ENV/venv/bin/python" -c 'from petsc4py import PETSc' &&
        add_command
}

make_venv() {
    "$PYTHON" -m venv --clear "$ENV/venv" || return
    add_command
    [[ $KIND = own ]] || return 0
    # --system-site-packages would miss a petsc4py that lives in another virtual environment.
    local site
    site=$("$ENV/venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    env -u PYTHONPATH "$PYTHON" -P -c 'import glob, os, sys
for p in filter(os.path.isdir, sys.path): print(f"import site; site.addsitedir({p!r})")
# A wheel of mpi4py looks for MPI in the environment that runs it, which will be ours.
if glob.glob(os.path.join(lib := os.path.join(sys.exec_prefix, "lib"), "libmpi.so*")) and sys.exec_prefix != "/usr":
    print("import os; os.environ.setdefault(%r, %r)" % ("MPI4PY_LIBMPI", lib))' >"$site/host.pth"
}

# Real and complex wheels have the same file names, so they stay out of pip's cache.
build_package() {
    env -u PETSC_DIR -u PETSC_ARCH -u SLEPC_DIR -u PYTHONPATH PATH="$ENV/venv/bin:$PATH" \
        PETSC_CONFIGURE_OPTIONS="--with-scalar-type=$SCALAR --with-fc=0 --with-cxx=0 --with-x=0 --with-debugging=0 \
COPTFLAGS=-O2 CFLAGS=-fcx-fortran-rules --with-blaslapack-lib=-lopenblas --with-make-load=1000" "${@:2}" \
        "$ENV/venv/bin/python" -m pip install --no-cache-dir --no-deps --no-build-isolation --force-reinstall "$1"
}

build_petsc_stack() {
    step tools "installing MPICH and build tools" \
        pip_ install 'mpich>=4.3,<6' 'mpi4py>=4.1,<5' 'numpy<3' 'cython>=3.1,<4' setuptools wheel patchelf
    cp "$ROOT/launch/petsc.mk" "$ENV/petsc.mk"
    step petsc "building PETSc $PETSC_RELEASE with $SCALAR scalars (about 5 minutes on 2 cores)" \
        build_package "petsc==$PETSC_RELEASE" MAKEFILES="$ENV/petsc.mk"
    # The bindings only forward calls; without optimization they compile ten times faster.
    step petsc4py "building petsc4py (about 2 minutes)" build_package "petsc4py==$PETSC_RELEASE" CFLAGS="-O0 -g0" &
    local binding=$!
    step slepc "building SLEPc $SLEPC_RELEASE alongside" build_package "slepc==$SLEPC_RELEASE"
    wait "$binding" || exit
    step slepc4py "building slepc4py" build_package "slepc4py==$SLEPC_RELEASE" CFLAGS="-O0 -g0"
}

# Installs pyproject.toml's dependencies and the named extras, leaving the PETSc stack and its NumPy as they are.
install_requirements() {
    "$ENV/venv/bin/python" - "$ROOT/pyproject.toml" "$@" >"$ENV/requirements.txt" <<'PY' || return
import importlib.util, sys, tomllib, numpy
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
wanted = project["dependencies"] + [r for extra in sys.argv[2:] for r in project["optional-dependencies"][extra]]
# A wheel would hide a parallel h5py that pip does not know by that name, such as Debian's.
kept = ("petsc4py", "numpy", *(["h5py"] if importlib.util.find_spec("h5py") else []))
print(f"numpy=={numpy.__version__}", *(r for r in wanted if not r.startswith(kept)), sep="\n")
PY
    "$ENV/venv/bin/python" -m pip --disable-pip-version-check install -r "$ENV/requirements.txt"
}

has_cholmod() { [[ -f /usr/include/suitesparse/cholmod.h ]]; }

install_cholmod() {
    pip_ install setuptools wheel cython &&
        CFLAGS="-O0 -g0 -Wno-incompatible-pointer-types" pip_ install --no-deps --no-build-isolation 'scikit-sparse>=0.4.16,<0.5'
}

use_conda() { KIND=conda ENV=$CACHE/conda-$SCALAR-$(cksum <"$ROOT/environment.yml" | cut -d' ' -f1)-$(uname -m); }

# Sets KIND (own: the user's petsc4py; conda: conda-forge's; built: ours) and ENV. $1 is as BSEMPI_PETSC.
locate_environment() {
    [[ $SCALAR = complex || $SCALAR = real ]] || die "BSEMPI_SCALAR must be complex or real, not '$SCALAR'"
    local choice=${1:-${BSEMPI_PETSC:-auto}}
    [[ $choice =~ ^(auto|conda|build)$ ]] || die "BSEMPI_PETSC must be auto, conda or build, not '$choice'"
    if [[ $choice = conda ]]; then
        conda_program >/dev/null || die "BSEMPI_PETSC=conda needs micromamba, mamba or conda on the PATH"
        use_conda
        return
    fi
    # conda brings a Python of its own.
    if [[ $choice = auto && -z ${BSEMPI_PYTHON:-} ]] && conda_program >/dev/null &&
        ! "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        use_conda
        return
    fi
    if ! command -v "$PYTHON" >/dev/null; then
        [[ -z ${BSEMPI_PYTHON:-} ]] || die "BSEMPI_PYTHON=$PYTHON is not a program"
        require_packages $(missing_packages)
    fi
    local facts own
    facts=$("$PYTHON" -c 'import importlib.util as u, sys
if sys.version_info < (3, 11): sys.exit(1)
spec = u.find_spec("petsc4py")
print(sys.executable, "%d.%d" % sys.version_info[:2], spec.origin if spec else "", sep="\n")') ||
        die "Python 3.11 or later is needed; name one in BSEMPI_PYTHON"
    { read -r PYTHON; read -r PYTHON_RELEASE; read -r own || true; } <<<"$facts"
    KIND=built
    ENV=$CACHE/petsc$PETSC_RELEASE-$SCALAR-py$PYTHON_RELEASE-$(uname -m)
    [[ $choice = auto ]] || return 0
    # A finished build is kept, and so is a release that was asked for.
    [[ -e $ENV/stamps/slepc4py || -n ${BSEMPI_PETSC_VERSION:-} ]] || ! conda_program >/dev/null || use_conda
    [[ -n $own ]] || return 0
    local own_env
    own_env=$CACHE/own-$(cksum <<<"$PYTHON $own ${PETSC_DIR:-} ${PETSC_ARCH:-} ${BSEMPI_SCALAR:-}" | cut -d' ' -f1)
    if [[ -e $own_env/stamps/venv ]] || timeout 120 "$PYTHON" -c 'import os, numpy
from mpi4py import MPI
from petsc4py import PETSc
scalar = "complex" if numpy.dtype(PETSc.ScalarType).kind == "c" else "real"
assert os.environ.get("BSEMPI_SCALAR", scalar) == scalar' >/dev/null 2>&1 </dev/null; then
        KIND=own ENV=$own_env
    elif [[ ! -e $ENV/stamps/slepc4py && ! -e $ENV/stamps/conda ]]; then
        say "the petsc4py of $PYTHON does not load with mpi4py, or has other scalars than asked; getting another"
    fi
}

set_up() {
    local level=$1 key=$2
    mkdir -p "$ENV/stamps" "$ENV/logs" || die "cannot write to $CACHE; name another folder in BSEMPI_CACHE"
    exec 9>"$ENV/lock"
    flock -n 9 || { say "waiting for another set-up of $ENV"; flock 9; }
    say "preparing $ENV"
    if [[ $KIND = built ]]; then
        local packages
        packages=$(missing_packages)
        has_cholmod || ! can_install || packages+=" libsuitesparse-dev"
        require_packages $packages
    elif [[ $KIND = own ]]; then
        say "using the petsc4py of $PYTHON"
        "$PYTHON" -c 'import ensurepip' 2>/dev/null || require_packages python3-venv
    fi
    if [[ $KIND = conda ]]; then
        step conda "installing PETSc with $SCALAR scalars, SLEPc and ELPA from conda-forge" make_conda_environment
    else
        step venv "creating a virtual environment" make_venv
        [[ $KIND = own ]] || build_petsc_stack
        step "packages-$key" "installing Python packages" install_requirements
    fi
    if [[ $KIND = built ]] && has_cholmod; then
        (step cholmod "building the CHOLMOD binding" install_cholmod) || say "going on with the slower SuperLU"
    elif [[ $KIND = built ]]; then
        say "libsuitesparse-dev is absent, so sparse factorizations will use the slower SuperLU"
    fi
    if [[ $level = test ]]; then
        [[ $KIND != conda ]] || command -v gcc >/dev/null || ! can_install || apt_install gcc libc6-dev
        command -v git >/dev/null || require_packages git
        command -v gfortran >/dev/null || ! can_install || apt_install gfortran
        step "tools-$key" "installing test tools and PySCF" install_requirements test pyscf
    fi
    touch "$ENV/stamps/ready-run-$key" "$ENV/stamps/ready-$level-$key"
}

# The name holds a digest of the sources, by which bsempi/_kernels/native/__init__.py finds the library.
build_kernel() {
    local sources=$ROOT/bsempi/_kernels/native library log=$ENV/logs/kernel.log
    library=$ENV/venv/lib/bsempi/kernel-$(LC_ALL=C; cat "$sources"/*.[ch] | sha256sum | cut -c1-16).so
    # The ranks of a job never compile. They use BLAS until a launcher has run outside the job.
    [[ ! -e $library && -z ${PMI_RANK:-}${PMIX_RANK:-}${OMPI_COMM_WORLD_RANK:-}${SLURM_STEP_ID:-} ]] || return 0
    local compiler=${CC:-$(command -v cc || command -v gcc || command -v clang)}
    if [[ $compiler ]] && mkdir -p "${library%/*}" 2>/dev/null &&
        $compiler -O3 -fPIC -shared "$sources"/*.c -o "$library.$$" >"$log" 2>&1 && mv "$library.$$" "$library"; then
        rm -f "$library.failed"
    elif [[ ! -e $library.failed ]]; then
        say "the compiled kernel could not be built, so dense products will use the slower BLAS. It needs a C compiler"
        mkdir -p "${library%/*}" 2>/dev/null && touch "$library.failed" 2>/dev/null || true
    fi
}

activate() {
    local level=${1:-run} key
    locate_environment "${2:-}"
    key=$(sed -n '/^dependencies/,/^\[project.scripts/p' "$ROOT/pyproject.toml" | cksum | cut -d' ' -f1)
    [[ -x $ENV/venv/bin/python ]] || rm -rf "$ENV/stamps"
    if ! [[ -e $ENV/stamps/ready-$level-$key ]] && ! (set_up "$level" "$key") >&2; then
        [[ $KIND = conda && ${BSEMPI_PETSC:-auto} = auto && ! -e $ENV/stamps/conda ]] || exit 1
        say "conda-forge could not be used, so PETSc will be built"
        activate "$level" build
        return
    fi
    build_kernel
    export _BSEMPI_BASE_PYTHON=$PYTHON VIRTUAL_ENV=$ENV/venv PATH=$ENV/venv/bin:$PATH
    export BSEMPI_EXEC=$ROOT/launch/exec PYTHONPATH=$ROOT${PYTHONPATH:+:$PYTHONPATH}
    [[ $KIND = own ]] || unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    # conda's mpicc and mpifort name compilers that are not installed with them.
    [[ $KIND != conda ]] || export MPICH_CC=${MPICH_CC:-gcc} MPICH_FC=${MPICH_FC:-gfortran}
}
