"""One model under OpenMDAO's SLSQP driver and under rsqp's."""

import dymos
import jax
import numpy as np
import openmdao.api as om
import pytest
from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

from rsqp.frontends.openmdao import Driver

jax.config.update("jax_enable_x64", False)  # importing OpenMDAO turns it on for the whole process


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scaled(driver):
    problem = om.Problem(driver=driver, reports=False)
    lines = ["f = -sum((x - 3)**2) - (y - 1)**2", "disc = sum(x**2)", "line = x[0] - 2 * y"]
    problem.model.add_subsystem("all", om.ExecComp(lines, x=np.ones(3)), promotes=["*"])
    problem.model.add_design_var("x", lower=0, upper=[0.5, 9], indices=[0, 2], ref0=1, ref=11)
    problem.model.add_design_var("y", scaler=10)
    problem.model.add_constraint("disc", lower=1, upper=4, ref=100)
    problem.model.add_constraint("line", equals=0.1, linear=True, adder=5)
    problem.model.add_objective("f", scaler=-0.1)
    driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.setup()
    return problem


def test_scaling_limits_and_recorders_are_openmdaos():
    ours, theirs = scaled(Driver()), scaled(om.ScipyOptimizeDriver(tol=1e-12, disp=False))
    assert ours.run_driver().success and theirs.run_driver().success
    for name in ("x", "y", "f", "disc", "line"):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-5)
    ours.cleanup()
    cases = om.CaseReader(ours.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == ours.driver.iter_count and cases[-1]["y"] == pytest.approx(0.2)


def test_an_analysis_error_shortens_the_step_and_a_limit_is_a_failure():
    class Fragile(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", 2.0), self.add_output("f")
            self.declare_partials("f", "x")

        def compute(self, inputs, outputs):
            if inputs["x"] <= 0:
                raise om.AnalysisError("x must be positive")
            outputs["f"] = 9 * inputs["x"] - np.log(inputs["x"])

        def compute_partials(self, inputs, partials):
            partials["f", "x"] = 9 - 1 / inputs["x"]

    problem = om.Problem(driver=Driver(maxiter=1), reports=False)
    problem.model.add_subsystem("part", Fragile(), promotes=["*"])
    problem.model.add_design_var("x"), problem.model.add_objective("f")
    problem.setup()
    assert not problem.run_driver().success
    problem.driver.options["maxiter"] = 100
    assert problem.run_driver().success and problem["x"] == pytest.approx(1 / 9)


@pytest.mark.parametrize("segments", [5, 30])
def test_the_brachistochrone_is_a_cycloid(segments):
    problem = om.Problem(driver=Driver(), reports=False)
    problem.driver.declare_coloring(show_summary=False)
    phase = dymos.Phase(
        ode_class=BrachistochroneODE, transcription=dymos.Radau(num_segments=segments)
    )
    problem.model.add_subsystem("path", dymos.Trajectory()).add_phase("phase", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    for name in "xyv":
        phase.add_state(name, fix_initial=True, fix_final=name != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9)
    phase.add_parameter("g", units="m/s**2", val=9.80665)
    phase.add_objective("time", loc="final", scaler=10)
    problem.setup()
    phase.set_time_val(initial=0, duration=2)
    for name, ends in {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}.items():
        phase.set_state_val(name, ends)
    phase.set_control_val("theta", [5, 100.5])
    assert problem.run_driver().success, problem.driver.rsqp_result.message
    assert problem["path.phase.timeseries.time"][-1] == pytest.approx(1.8016, abs=2e-4)


class WithoutDerivatives(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", 5.0)
        self.add_output("f")

    def compute(self, inputs, outputs):
        outputs["f"] = (inputs["x"] - 1) ** 2


def without_derivatives(**options):
    problem = om.Problem(driver=Driver(**options), reports=False)
    problem.model.add_subsystem("all", WithoutDerivatives(), promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    problem.setup()
    return problem


def test_a_script_for_a_derivative_free_optimizer_gets_differences():
    problem = without_derivatives(optimizer="COBYLA")
    assert problem.run_driver().success and problem["x"] == pytest.approx(1)
    with pytest.warns(UserWarning, match="searches globally"):
        without_derivatives(optimizer="shgo").run_driver()


def test_derivatives_that_are_all_zero_are_reported():
    with pytest.raises(RuntimeError, match="cannot be impacted"):
        without_derivatives(optimizer="SLSQP", singular_jac_behavior="error").run_driver()
