"""The parts that refusals share."""

from collections.abc import Iterable

SIZE_HINT = 'say what the sizes are, as in --size-as "diameter (nm)"'
VALUE_HINT = 'say what the values are, as in --value-as "dN/dlogDp (1/cm3)" or "dN (1/cm3)"'


def listed(names: Iterable[str]) -> str:
    shown = [repr(name[:60]) for name in names]
    return ", ".join(shown[:12]) + f" and {len(shown) - 12} more" * (len(shown) > 12)
