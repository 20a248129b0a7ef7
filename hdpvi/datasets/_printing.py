"""How data sets print."""

from typing import Any


def summary(record: Any) -> str:
    """A named tuple's fields by their shapes, without the values."""
    fields = ", ".join(f"{name}={_outline(value)}" for name, value in record._asdict().items())
    return f"{type(record).__name__}({fields})"


def _outline(value: Any) -> str:
    if hasattr(value, "shape"):
        return f"<{'sparse ' * hasattr(value, 'nnz')}array {value.shape}>"
    if not isinstance(value, list):
        return repr(value)
    if not (shapes := sorted({item.shape for item in value if hasattr(item, "shape")})):
        return f"<list of {len(value)}>"
    sizes = f"{shapes[0]} to {shapes[-1]}" if len(shapes) > 1 else shapes[0]
    return f"<list of {len(value)} array{'s' * (len(value) > 1)} {sizes}>"
