"""How integers with few values are best handled. `space.integers` lists the ways.

Spread evenly, each is a step in the density that no smooth approximation follows, and the misfits
add up. So they are summed out if they are independent given the rest, and otherwise matched.
"""
