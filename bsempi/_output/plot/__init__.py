"""Pictures of stored results."""

from .cases import draw_cases
from .dispersion import draw_dispersion
from .folder import plot_folder
from .one_result import draw

__all__ = ["draw", "draw_cases", "draw_dispersion", "plot_folder"]
