"""IDAES and WaterTAP, with rsqp as their only solver."""

import pyomo.environ as pyo
import pytest

from support import run_python


def flash():
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.activity_coeff_models import BTX_activity_coeff_VLE as btx
    from idaes.models.unit_models import Flash

    model = pyo.ConcreteModel()
    model.fs = FlowsheetBlock(dynamic=False)
    model.fs.mix = btx.BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    unit = model.fs.unit = Flash(property_package=model.fs.mix)
    unit.inlet.flow_mol.fix(1)
    unit.inlet.temperature.fix(368)
    unit.inlet.pressure.fix(101325)
    unit.inlet.mole_frac_comp.fix(0.5)
    unit.heat_duty.fix(0)
    unit.deltaP.fix(0)
    return model, unit


@pytest.mark.parametrize("way", ["routine", "triangular"])
def test_a_flash_initialises_by_name(way):
    from idaes.core.initialization import BlockTriangularizationInitializer

    import rsqp.frontends.pyomo  # noqa: F401

    model, unit = flash()
    if way == "routine":
        unit.initialize(solver="rsqp", optarg={"tol": 1e-6})
    else:
        BlockTriangularizationInitializer(block_solver="rsqp").initialize(unit)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    assert max(abs(pyo.value(row.body - row.upper)) for row in rows) < 1e-5
    # The figures of IDAES's own test of this flash.
    assert pyo.value(unit.liq_outlet.flow_mol[0]) == pytest.approx(0.603, abs=1e-3)
    assert pyo.value(unit.vap_outlet.mole_frac_comp[0, "benzene"]) == pytest.approx(0.633, abs=1e-3)


def in_place_of_ipopt(script):
    """In a process of its own, since the replacement lasts."""
    done = run_python("-c", f"import rsqp.frontends.pyomo as p; p.replace_ipopt()\n{script}")
    assert done.returncode == 0, done.stderr[-3000:]
    return float(done.stdout.split()[-1])


def test_the_hda_flowsheet_is_initialised_and_optimised():
    script = """
import importlib.resources
source = importlib.resources.files("idaes_examples") / "notebooks/docs/tut/core/hda_flowsheet.py"
exec(compile(source.read_text("utf-8"), source, "exec", optimize=1))
assert results.solver.termination_condition == "optimal"
print(m.fs.operating_cost())
"""
    # Its own assertions are off: their last digits hold only with Ipopt's relaxed bounds.
    assert in_place_of_ipopt(script) == pytest.approx(312674.24, abs=0.02)


def test_reverse_osmosis_runs_from_start_to_end():
    script = """
from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as plant
print(plant.main(plant.ERDtype.pump_as_turbine).fs.costing.LCOW())
"""
    assert in_place_of_ipopt(script) == pytest.approx(0.5521, abs=5e-5)
