import numpy as np

import rsqp


def chain(links: int = 10) -> rsqp.Problem:
    """A chain of length 2 hangs between hooks 1 apart. The variables are its links' angles."""
    if links < 3:
        raise rsqp.InputError(f"chain needs links >= 3, found {links}")
    length = 2 / links
    lifted = length * (links - 0.5 - np.arange(links)) / links  # the mass that each link moves
    return rsqp.Problem(
        lambda angles: lifted @ np.sin(angles),
        np.linspace(-1, 1, links),
        gradient=lambda angles: lifted * np.cos(angles),
        constraints=lambda angles: [length * np.cos(angles).sum() - 1, np.sin(angles).sum()],
        jacobian=lambda angles: [-length * np.sin(angles), np.cos(angles)],
    )
