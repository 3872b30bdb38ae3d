import pytest

from token_agents.planning.fast import newton as rules
from token_agents.planning.fast.newton import StepControl


def control(**options):
    return StepControl(**{"span": 100.0, "forcing_term": 0.01, "n_levels": 50} | options)


def test_solves_get_finer_as_the_policy_settles_but_no_finer_than_is_needed():
    def accuracy(span, changed):
        return control().accuracy(span, tolerance=1e-9, rtol=1e-9, changed_actions=changed)

    assert accuracy(100, changed=500) == 0.01
    assert accuracy(100, changed=5) == pytest.approx(0.001)
    assert accuracy(100, changed=0) == rules.FINEST
    assert accuracy(1e-7, changed=0) == pytest.approx(0.001)


def test_failures_shorten_the_view_up_to_a_limit():
    steps = control()
    seen = [steps.record_failure() or steps.regularisation for _ in range(4)]
    assert seen == pytest.approx([1e-6, 1e-3, 0.1, 0.1])


def test_the_view_lengthens_when_it_alone_holds_the_bounds_apart():
    steps = control()
    steps.record(span=1, narrowing=100, changed_actions=0, accuracy=0.01)
    assert steps.regularisation == rules.USUAL_REGULARISATION
    for _ in range(30):
        steps.record(span=1, narrowing=1, changed_actions=0, accuracy=0.01)
    assert steps.regularisation == rules.LEAST_REGULARISATION


def test_a_warm_start_looks_further_once_it_settles():
    steps = control(regularisation=1e-3)
    steps.record(span=90, narrowing=1.1, changed_actions=500, accuracy=0.01)
    assert steps.regularisation == 1e-3
    steps.record(span=80, narrowing=1.1, changed_actions=5, accuracy=0.01)
    assert steps.regularisation == pytest.approx(2e-4)


def test_exact_steps_that_only_flip_actions_are_calmed():
    steps = control()
    for _ in range(rules.RESTLESS_STEPS):
        assert steps.regularisation == rules.USUAL_REGULARISATION
        steps.record(span=100, narrowing=1, changed_actions=7, accuracy=rules.EXACT)
    assert steps.regularisation == rules.CALM_REGULARISATION


def test_vast_values_are_not_built_on():
    steps = control()
    assert steps.record(span=10, narrowing=10, changed_actions=9, accuracy=0.01)
    assert not steps.record(span=31, narrowing=0.3, changed_actions=9, accuracy=0.01)
    assert (steps.narrowest_span, steps.forcing_term) == (10, pytest.approx(0.01 / 3))


def test_a_blow_up_restarts_only_once():
    steps = control()
    assert (steps.has_blown_up(9_999), steps.has_blown_up(10_001)) == (False, True)
    steps.start_again_exactly(100)
    assert not steps.has_blown_up(1e20)


def test_only_a_rough_step_is_blamed_for_a_rise():
    steps = control()
    assert steps.was_too_rough(accuracy=0.01, rise=20, span=100)
    assert not steps.was_too_rough(accuracy=0.01, rise=5, span=100)
    assert not steps.was_too_rough(accuracy=rules.EXACT, rise=20, span=100)


def test_ties_are_broken_once_for_each_tenfold_narrowing():
    steps = control()
    assert not steps.should_break_ties(span=1, narrowing=5, changed_actions=1)
    assert not steps.should_break_ties(span=1, narrowing=1, changed_actions=20)
    spans = (1, 0.5, 0.09)
    assert [steps.should_break_ties(span, 1, 1) for span in spans] == [True, False, True]
