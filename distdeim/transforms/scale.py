"""Give each variable, each row or each column the same variance."""

from distdeim.options import TransformOptions
from distdeim.transforms import Transformed
from distdeim.transforms.spreads import find_spreads


def fit(data: Transformed, options: TransformOptions) -> Transformed:
    """Scale a matrix. That takes a pass, unless centring's pass has found the divisors."""
    scale = find_spreads(data, options)[0] if data.fitted.scale is None else data.fitted.scale
    return data.knowing(scale=scale).scaled(str(options.scale), divisors=scale)
