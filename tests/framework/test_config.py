import copy
import json
import pickle

import attrs
import pytest

import rsqp
from rsqp.strategy import option
from rsqp_strategies.globalization.armijo import Armijo
from support import ROOT, nearest, solved

CLEAN = """# Größe
preset = "biegler1995"
cross_term = "finite-difference"
max_iterations = 50
[globalization]
name = "second-order-correction"
max_trials = 7
"""
SPELLED = """PRESET = "Biegler1995"
Cross-Term = " Finite_Difference "
max-iterations = 50.0
[Globalization]
Name = "SECOND_ORDER_CORRECTION"
MAX-TRIALS = 7
"""


def read(tmp_path, data):
    (tmp_path / "my.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return rsqp.Config(tmp_path / "my.toml").to_dict()


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        SPELLED,
    ],
)
def test_a_file_reads_however_it_was_saved(tmp_path, data):
    config = read(tmp_path, data)
    assert config == read(tmp_path, CLEAN)
    assert (config["max_iterations"], config["globalization"]["max_trials"]) == (50, 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("basys = 'qr'", "basys: unknown key. Did you mean 'basis'"),
        ("basis = 'cordinate'", "basis: unknown basis 'cordinate'. Did you mean 'coordinate'"),
        ("preset = 'biegler'", "preset: unknown preset 'biegler'. Did you mean 'biegler1995'"),
        ("preset = 3", "preset: expected a name"),
        ("basis = 3", "basis: expected a name"),
        ("basis = []", "basis: expected a name"),
        ("max_iterations = 'ten'", "max_iterations: expected an integer, found 'ten'"),
        ("max_iterations = true", "max_iterations: expected an integer"),
        ("max_iterations = -1", "max_iterations: must be >= 0, found -1"),
        ("max_time = nan", "max_time: must be > 0"),
        ("scaling = 'automatik'", "scaling: unknown value 'automatik'. Did you mean 'automatic'"),
        (
            "[globalization]\nfractoin = 0.1",
            "globalization.fractoin: unknown key. Did you mean 'fraction'",
        ),
        (
            "[globalization]\nfraction = 0.7",
            "globalization.fraction: must be > 0 and < 0.5, found 0.7",
        ),
        ("[globalization]\nshrink_most = 0.9", "shrink_most must not exceed shrink_least"),
        ("[hessian]\nmemry = 3", "hessian.memry: unknown key. Did you mean 'memory'"),
        ("[penalty]\nmax_iterations = 3", "penalty.max_iterations: .*above the first"),
        ("basis = 'qr'\nBasis = 'qr'", "Basis: given twice"),
        ("basis = qr", "not valid TOML.*line 1"),
        ("basis =\xa0'qr'", r"in .basis =\\xa0"),
        ("version = 2", "version: this rsqp reads format 1"),
        ("basis = 'qr'\n# Größe".encode("cp1252"), "line 2 is not Unicode"),
    ],
)
def test_a_mistake_is_refused_with_the_file_and_the_key(tmp_path, text, message):
    with pytest.raises(rsqp.InputError, match=r"my\.toml: .*" + message):
        read(tmp_path, text)


def test_overrides_keep_the_presets_other_options():
    penalty = rsqp.Config({"penalty": {"name": "multiplier-free", "margin": 0.5}}).to_dict()[
        "penalty"
    ]
    assert (penalty["margin"], penalty["may_fall"]) == (0.5, True)
    assert (
        rsqp.Config("biegler1995").updated({"penalty.margin": 0.5}).to_dict()["penalty"]["may_fall"]
        is False
    )


@pytest.mark.parametrize("preset", ["default", "biegler1995"])
def test_the_resolved_config_repeats_the_run(preset):
    result = solved("hs71", preset)
    again = solved("hs71", json.loads(json.dumps(result.to_dict(), allow_nan=False))["config"])
    assert again.config == result.config
    assert (again.x == result.x).all()
    assert rsqp.Config(rsqp.Config(preset).to_dict()).to_dict() == rsqp.Config(preset).to_dict()


@pytest.mark.parametrize(
    ("problem", "chosen"),
    [
        ("hs71", ["dense", "qr", "projected-sr1", "hessian"]),
        ("vdp:N=500", ["adaptive", "orthonormal", "finite-difference", "hessian"]),
        ("pairs:n=5000", ["adaptive", "coordinate", "lbfgs", "limited-broyden"]),
    ],
)
def test_the_default_chooses_by_structure(problem, chosen):
    config = solved(problem, {"second_derivatives": False}).config
    assert [
        config[kind]["name"] for kind in ("linear_solver", "basis", "hessian", "cross_term")
    ] == chosen


def test_biegler1995_stays_as_it_is():
    config = solved("hs7", "biegler1995").config
    assert (config["basis"]["name"], config["scaling"], config["restoration"]) == (
        "coordinate",
        "none",
        False,
    )
    assert config["hessian"] == {"name": "bfgs", "switch": 10}
    assert config["penalty"] == {
        "name": "multiplier-free",
        "initial": 1,
        "margin": 0.01,
        "may_fall": False,
    }
    assert config["cross_term"] == {
        "name": "hybrid",
        "margin": 0.01,
        "bound": 20,
        "gamma": 0.1,
        "decay": 1.1,
        "switch": 10,
        "start_below": 0.1,
        "use_multipliers": False,
    }
    assert (config["globalization"]["name"], config["globalization"]["fraction"]) == (
        "watchdog",
        1e-4,
    )


def test_a_strategy_as_an_object_or_from_a_file(tmp_path):
    assert (
        solved("hs7", {"globalization": Armijo(max_trials=9)}).config["globalization"]["max_trials"]
        == 9
    )
    (tmp_path / "mine.py").write_text(
        "import attrs\nfrom rsqp.strategy import Penalty\n\n@attrs.frozen\nclass Fixed(Penalty):\n"
        "    value: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))\n"
        "    def update(self, penalty, iterate, step):\n        return self.value\n"
    )
    assert read(tmp_path, "[penalty]\nname = 'mine.py:Fixed'\nvalue = 7.0")["penalty"]["value"] == 7
    penalties = []
    solved(
        "hs7", tmp_path / "my.toml", callback=lambda iteration: penalties.append(iteration.penalty)
    )
    assert set(penalties) == {7}
    for text, message in [
        ("[penalty]\nname = 'mine.py:Fixed'\nvalue = -1", "penalty.value: 'value' must be > 0"),
        ("penalty = 'mine.py:Fixd'", "Did you mean 'Fixed'"),
        ("basis = 'mine.py:Fixed'", "Put it under 'penalty'"),
        ("penalty = 'mine.py:Penalty'", "must be an attrs class"),
    ]:
        with pytest.raises(rsqp.InputError, match=message):
            read(tmp_path, text)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs" / "solvers").glob("*.toml")), ids=lambda p: p.name
)
def test_the_example_configs_run(path):
    assert solved("vdp:N=100,d=3", path).success


def test_setting_an_option_never_changes_which_strategy_runs():
    plain = solved("vdp:N=2000")
    config = rsqp.Config({"hessian.threshold": 0.3})
    for form in (config, config.to_dict()):
        result = solved("vdp:N=2000", form)
        assert (result.config, result.nit) == (plain.config, plain.nit)
        (notice,) = result.notices
        assert notice.startswith("hessian.threshold has no effect")
        assert f"'{plain.config['hessian']['name']}'" in notice
        assert notice in result.message
    small = solved("hs71", config)
    assert (small.config["hessian"]["threshold"], small.notices) == (0.3, ())
    assert solved("hs71", config.updated({"hessian": "bfgs"})).notices == ()


def test_options_of_different_candidates_go_to_each():
    listed = rsqp.Config({"hessian": {"memory": 3, "threshold": 0.1}}).to_dict()["hessian"]
    assert [c["name"] for c in listed] == [c["name"] for c in rsqp.Config().to_dict()["hessian"]]
    assert {c.get("memory") for c in listed} == {None, 3}
    assert {c.get("threshold") for c in listed} == {None, 0.1}


def test_an_option_that_makes_a_candidate_object_is_an_error_and_no_swap():
    config = rsqp.Config({"cross_term": ["hybrid", "none"]}).updated(
        {"cross_term.use_multipliers": True}
    )
    with pytest.raises(rsqp.InputError, match="Set use_multipliers = false"):
        rsqp.solve(rsqp.load_problem(f"{ROOT}/examples/simulator.py:reactor"), config)


def test_an_integer_default_on_a_float_field_takes_fractions():
    @attrs.frozen
    class Mine(Armijo):
        size: float = option(100, "A size.", above=0)
        postponed: "float" = option(1, "A size.")  # noqa: RUF009
        count: int = option(100, "A count.")

    assert (Mine(size=2.5).size, Mine(postponed=0.5).postponed, Mine().size) == (2.5, 0.5, 100.0)
    with pytest.raises(rsqp.InputError, match="expected an integer"):
        Mine(count=2.5)


@pytest.mark.parametrize("name", ["armijo", "my-own"])
def test_the_resolved_config_repeats_a_run_with_a_strategy_object(name):
    def search(self, state, line):
        return self.backtrack(shorter := attrs.evolve(line, longest=0.9), shorter.at(0.9))

    owner = attrs.frozen(type("Local", (Armijo,), {"name": name, "search": search}))
    result = solved("hs7", {"globalization": owner(max_trials=9)})
    again = solved("hs7", copy.deepcopy(result.config))
    assert (again.config, again.nit) == (result.config, result.nit)
    assert result.config["globalization"]["name"] == name
    for stored in (
        json.loads(json.dumps(result.config)),
        pickle.loads(pickle.dumps(result)).config,
    ):
        with pytest.raises(rsqp.InputError, match=r"cannot import .*Local. Pass the strategy"):
            rsqp.Config(stored)


def test_a_stored_config_finds_an_importable_strategy_object_again():
    stored = {"name": "mine", "from": "rsqp_strategies.globalization.armijo:Armijo"}
    assert solved("hs7", {"globalization": stored}).config["globalization"].items() > stored.items()


@pytest.mark.parametrize(
    ("given", "resolved"),
    [(True, True), (False, False), ("false", False), ("none", {"name": "none"})],
)
def test_restoration_takes_true_and_false(given, resolved):
    circle = nearest([0, 0], [0, 0], constraints=lambda x: [x @ x - 1], jacobian=lambda x: 2 * x)
    for preset in ("default", "biegler1995"):
        result = rsqp.solve(circle, {"preset": preset, "restoration": given, "step": "reduced-qp"})
        assert (result.config["restoration"], result.success) == (resolved, given is True)
