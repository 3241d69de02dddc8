"""PETSc's options: ours stay ours, and bad ones are named at the start."""

import pytest
from linear_models import Linear

import eqfree_mpi as ef
from eqfree_mpi.parallel import stack


def solve(options, model=None):
    return ef.fixed_point(model or Linear([[-1, 1], [0, -2]], noise=0), petsc_options=options)


def test_a_models_own_solver_sees_none_of_our_options():
    petsc, seen = stack.petsc(), set()

    class Implicit(Linear):
        def restrict(self, x):
            solver = petsc.KSP().create(petsc.COMM_SELF)
            solver.setType("cg")
            solver.setTolerances(rtol=1e-12)
            solver.setFromOptions()
            seen.add((solver.getType(), solver.getTolerances()[0]))
            solver.destroy()
            return x

    assert solve("-ksp_rtol 0.01", Implicit([[-1]], noise=0)).converged
    assert seen == {("cg", 1e-12)}


def test_options_in_petscs_database_still_apply():
    database = stack.petsc().Options()
    database.setValue("snes_max_it", 0)
    try:
        assert "limit of 0 Newton steps" in solve("").attributes["verdict"]
    finally:
        database.delValue("snes_max_it")


def test_a_misspelt_option_is_named(caplog):
    assert solve("-ksp_rtoll 0.5 -ksp_rtol 0.1 -ksp_converged_reason").converged
    assert caplog.messages == ["PETSc did not use the option -ksp_rtoll; is it misspelt?"]


@pytest.mark.parametrize("options", ["-ksp_type bicg", "-pc_type gamg", "-ksp_type nonsense"])
def test_an_option_that_cannot_work_is_refused_at_the_start(options, tmp_path):
    with pytest.raises(ef.InputError, match=f"PETSc refused the options {options}: "):
        ef.self_similar(ef.BurgersLevy(0.5), petsc_options=options, output=tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())
