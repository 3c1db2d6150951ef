"""What random vectors tell about Ω before the iteration starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._errors import InputError
from .._kernels.stacks import EPS, Array, squares, tr
from .operator import Diagonal, Operator
from .stored import StoredOperator

_SAMPLES = 4  # So many random pairs measure the norm well enough, and each costs a product.
_LEAST_ORDER_FOR_FEWER = 500  # From so many transitions on, fewer samples with Y = 0 measure the norm as well.
_KNOWN_MARGIN = 100  # A tolerance so many times above an operator's known noise does not need it measured.
_MOST_WEAK_COUPLING = 0.05  # The diagonal of a B below this share of the norm is not worth its products.
# The diagonal is probed with so many vectors. That is a prime, so that it does not fall in step with a grid.
_COLOURS = 31
_MOST_NONLINEARITY = 1e-3  # No rounding leaves an error this large.
# The rounding of a product can explain a defect of the structure of so many times its size.
_MOST_DEFECT_IN_ROUNDINGS = 30
_LEAST_DEFECT, _MOST_DEFECT = 1e-12, 1e-5  # Between these, a defect is let through if it is below the tolerance.


class Scale(NamedTuple):
    """The size of Ω, the relative rounding error of a product with it, and the spread of its low states."""

    norm: float
    """The paper's estimate of ‖Ω‖: a root mean square. That of a pencil leaves the masks out."""
    noise: float
    """The relative error of one product."""
    coupling: float = 1.0
    """B's share of the norm, or 1 where it was not measured."""
    rest: float | None = None
    """The norm without the diagonal of A, where it is known."""
    sketch: Array | None = None
    """This rank's part of a rough estimate of that diagonal, for a shell that offers none."""
    spread: float = np.inf
    """The energy range that the low states are spread over."""

    def unit(self, theta: Array | float) -> Array:
        """The energy that a gap at θ is small or large beside. Every threshold between states is a share of it."""
        return np.minimum(np.abs(theta), self.spread)

    def rounding(self, theta: Array | float) -> Array:
        """A bound on the rounding error of Ωz − θC_n z, for a unit z."""
        return 8 * self.noise * (self.norm + np.abs(theta))


def probe(operator: Operator, tolerance: float) -> Scale:
    """Measures a shell, and refuses it if it lacks the structure by more than its rounding and the tolerance."""
    if isinstance(operator, StoredOperator) and operator.has_structure:
        return Scale(operator.norm, EPS, rest=operator.rest)
    if operator.measured is not None:
        return operator.measured
    if operator.scale is not None and tolerance >= _KNOWN_MARGIN * operator.scale.noise:
        return operator.scale
    scale, unstructured, asymmetry = measure(operator)
    allowed = max(_MOST_DEFECT_IN_ROUNDINGS * scale.noise, min(tolerance, _MOST_DEFECT), _LEAST_DEFECT)
    if unstructured > allowed:
        raise InputError(
            f"the operator is not of the form Ω = [[A, B], [B̄, Ā]]: a random probe finds a relative defect of "
            f"{unstructured:.1e}. {operator.if_unstructured}"
        )
    if asymmetry > allowed:
        raise InputError(
            f"the operator is not Hermitian: a random probe finds a relative asymmetry of {asymmetry:.1e}. "
            f"{operator.if_asymmetric}"
        )
    return scale._replace(noise=max(scale.noise, asymmetry))


def measure(operator: Operator) -> tuple[Scale, float, float]:
    """A shell's scale, and by how much it misses the form of Ω and being Hermitian, relatively."""
    space, lean = operator.space, operator.on_resonant is not None and operator.space.n >= _LEAST_ORDER_FOR_FEWER
    G = space.random(
        count := _SAMPLES - (lean or (space.hermitian and space.n >= _LEAST_ORDER_FOR_FEWER)), 3, gaussian=True
    )
    G = G.resonant() if lean else G  # an operator that offers that product has the form of Ω by construction
    g, flip = G.local, np.array([[1.0], [-1.0]])[: G.local.shape[1]]  # turns [X; Y] into its partner [Ȳ; X̄]
    samples = space.block(np.concatenate([g, [0.6 * g[0] + 0.8 * g[1]], [flip * g[2]]]))
    applied = (lean and operator.on_resonant) or operator
    image = applied.apply(samples[:-1] if lean or space.hermitian else samples)
    image.local[count] -= 0.6 * image.local[0] + 0.8 * image.local[1]
    image.local[count + 1 :] -= flip * image.local[2]
    sketch, rest = _apart(G, image[:count], operator.diagonal)
    sizes, signed, lengths, gram, rest = operator.comm.sum(
        image.dots(image), image.signed_dots(image), G.dots(G), G.gram(image[:count]), rest
    )
    typical = float(np.sqrt(sizes[:count].mean()))
    if typical == 0:
        return Scale(0.0, EPS, 1.0, 0.0, sketch), 0.0, 0.0
    noise, unstructured = np.sqrt([sizes[count], sizes[count + 1 :].sum()]) / typical
    # The entries of the Gram matrix are as large as those of the vectors.
    asymmetry = float(np.sqrt(np.mean(squares(gram - tr(gram))) * (1 + lean) * space.width / space.reals)) / typical / 2
    if noise > _MOST_NONLINEARITY:
        raise InputError(f"the operator is not linear: Ω(x + y) differs from Ωx + Ωy by {noise:.1e}, relatively")
    coupling = float(np.sqrt(abs(1 - signed[:count].sum() / sizes[:count].sum()) / 2)) if lean else 1.0
    norm, rest_norm = (float(np.sqrt(total / lengths.sum())) for total in (sizes[:count].sum(), rest))
    return Scale(norm, max(EPS, float(noise)), coupling, rest_norm, sketch), float(unstructured), asymmetry


def _apart(G: Block, image: Block, given: Diagonal | None) -> tuple[Array, Array]:
    """The diagonal of A as given or as it fits the samples best, and this rank's sum of the squares that it leaves."""
    shape = (len(G) * G.local.shape[1], G.space.sites.local, G.space.reals)
    g, y = (block.local.view(float).reshape(shape) for block in (G, image))
    a = given.a if given else np.einsum("sir,sir->i", g, y) / np.einsum("sir,sir->i", g, g)
    # The rounding of a huge diagonal entry would pass for other entries.
    left = (np.abs(y - a[:, None] * g) - _MOST_DEFECT_IN_ROUNDINGS * EPS * np.abs(y)).clip(0)
    return a, np.square(left).sum() / G.local.shape[1]


def estimate_diagonal(operator: Operator, scale: Scale) -> Diagonal:
    """Diag(A) and Diag(B) of a shell that does not offer them, from one block product.

    Each vector holds random signs on every 31st site. That is exact for narrow bands and tiny problems, and close
    wherever the diagonal dominates. Elsewhere the estimate is pulled towards a safe, positive value.
    """
    space, own = operator.space, np.arange(operator.space.sites.start, operator.space.sites.stop)
    signs = np.sign(space.random(1, 5).columns[0].real)
    mask = own % _COLOURS == np.arange(min(_COLOURS, space.n))[:, None]
    X = mask * signs
    operator = operator.without_coupling() if scale.coupling < _MOST_WEAK_COUPLING else operator
    top, bottom = (operator.on_resonant or operator).apply(operator.space.from_resonant(X)).halves()
    operator.comm.sum()

    def read(image: Array) -> tuple[Array, Array]:
        others = np.abs(image) ** 2 * ~mask
        return (image * X).sum(axis=0), np.sqrt(others.mean(axis=0)) * (space.n > _COLOURS)

    (a, a_error), (b, b_error) = read(top), read(bottom.conj())
    a = np.hypot(a.real, 2 * a_error)
    keep = (np.abs(b) > 4 * b_error) & (np.abs(b) + 4 * (a_error + b_error) < a)
    return Diagonal(a, b * keep)


def fingerprint(operator: Operator) -> Array:
    """A few numbers that identify the problem, whatever the number of ranks."""
    G = operator.space.full.random(2, 7)
    return operator.comm.sum(G.gram(operator.with_y().apply(G)))[0].ravel()
