import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.engine import pieces
from raptor_jax.method.loops import in_turn, only_if, repeat_while


def program(outside, x, is_wanted):
    """Loops within loops, with a branch, constants, and a call that nothing uses."""

    def turn(carry):
        count, x = carry
        outside(2 * x)
        x = in_turn(lambda row: outside(x * row), np.float32([0.5, 0.25])).sum(0)
        return count + 1, only_if(is_wanted, lambda x: jnp.sort(outside(x))[::-1], x)

    return repeat_while(lambda carry: carry[1].sum() < 50, turn, (np.int32(0), x + np.arange(3)))


def in_pieces(*inputs):
    def outside(x):
        return pieces.left_to_host("outside", [x], x)[0]

    return pieces.InPieces(lambda *x: program(outside, *x), *inputs)


def test_pieces_give_what_one_program_does_and_are_compiled_only_when_reached():
    x, compiled = np.ones(3, np.float32), []
    pieces._slot.cache_clear()
    for is_wanted, shift in (np.False_, 5), (np.False_, 7), (np.True_, 7):
        calls = []

        def outside(x, shift=shift, calls=calls):
            calls.append(x)
            return x + shift

        count, end = in_pieces(x, is_wanted)({"outside": lambda x: [outside(x)]}, x, is_wanted)
        assert len(calls) == count * (2 + is_wanted) > 2
        expected = jax.jit(lambda *inputs: program(outside, *inputs))(x, is_wanted)
        assert count == expected[0]
        np.testing.assert_allclose(end, expected[1], 1e-6)
        compiled.append(pieces._slot.cache_info().currsize)
    assert compiled[0] == compiled[1] < compiled[2]
