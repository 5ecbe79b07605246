import ast
import re
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from raptor_jax.base.checks import MAX_COMPONENTS
from raptor_jax.fit import settings
from raptor_jax.fit.settings import Sizes


@given(st.integers(1, 2000), st.floats(0.01, 500), st.integers(1, MAX_COMPONENTS))
def test_every_stage_gets_some_work_and_more_effort_never_means_less(dimension, effort, count):
    sizes, larger = Sizes.of(dimension, effort, None), Sizes.of(dimension, 2 * effort, None)
    names = "population", "max_stages", "max_rounds", "climb_steps", "evidence_draws"
    for name in names:
        assert 1 <= getattr(sizes, name) <= getattr(larger, name)
    assert count <= sizes.slots(count) <= MAX_COMPONENTS
    assert sizes.chunks(count, True) >= 1


def test_no_setting_is_left_unused():
    code = "".join(path.read_text() for path in Path(settings.__file__).parent.rglob("*.py"))
    names = [name for name in vars(settings) if name.isupper()]
    assert [name for name in names if len(re.findall(rf"\b{name}\b", code)) < 2] == []


def test_no_setting_hides_another_of_its_name():
    nodes = ast.walk(ast.parse(Path(settings.__file__).read_text()))
    names = [x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)]
    assert [name for name in names if name.isupper() and names.count(name) > 1] == []
