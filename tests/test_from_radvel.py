"""A converted setup file has RadVel's posterior: the two densities differ by a constant, wherever they are taken."""

import common
import numpy as np
import pytest

import jaxrv
from jaxrv.cli.main import main
from jaxrv.from_radvel import setup_file
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.posterior.variables import from_variables
from jaxrv.results import goodness

radvel = pytest.importorskip("radvel", reason="the extra `radvel` is not installed")

SETUP = """
import numpy, pandas, radvel
from radvel.prior import *

random = numpy.random.default_rng(0)
time = 2455000 + numpy.sort(random.uniform(0, 400, 30))
data = pandas.DataFrame(dict(time=time, mnvel=random.normal(0, 4, 30), errvel=1.5, tel=["a", "b"] * 15))
data["sindex"] = random.normal(size=30)
starname, instnames, planet_letters, time_base = "simulated", ["a", "b"], {{1: "d"}}, 2455050.0
stellar, planet, fitting_basis = dict(mstar=0.9, mstar_err=0.04), dict(rp1=2.0, rp_err1=0.1), "{basis}"
start = radvel.Parameters(1, basis="per tc e w k")
for name, value in dict(per1=21.0, tc1=2455200.0, e1=0.2, w1=0.8, k1=5.0).items():
    start[name] = radvel.Parameter(value=value)
params = start.basis.to_any_basis(start, fitting_basis)
for parameter in params.values():
    parameter.vary = True
def add(**values):
    for name, value in values.items():
        params[name] = radvel.Parameter(value=value)
add(gamma_a=1.0, gamma_b=-1.0, jit_a=2.0, jit_b=3.0, dvdt=0.01, curv=1e-5)
priors = [EccentricityPrior(1), Jeffreys("jit_a", 0.1, 10), Gaussian("jit_b", 0, 2), Gaussian("dvdt", 0, 0.02)]
{more}
"""
KERNELS = {
    "QuasiPer": {"gp_amp_a": 2.0, "gp_amp_b": 3.0, "gp_per": 12.0, "gp_explength": 30.0, "gp_perlength": 0.5},
    "Per": {"gp_amp": 2.0, "gp_per": 12.0, "gp_length": 0.5},
    "SqExp": {"gp_amp": 2.0, "gp_length": 15.0},
}
NAMES = {"gp_amp": "amplitude", "gp_per": "rotation", "gp_explength": "decay", "gp_perlength": "smoothness"}


def with_kernel(name):
    return (
        f"add(**{KERNELS[name]})\nkernel_name = dict(a='{name}', b='{name}')\n"
        f"hnames = {{x: [n for n in {list(KERNELS[name])} if n[-2] != '_' or n[-1] == x] for x in instnames}}"
    )


def converted(folder, basis="per tc secosw sesinw k", more=""):
    (folder / "setup.py").write_text(SETUP.format(basis=basis, more=more))
    assert main(["from-radvel", str(folder / "setup.py"), "--out", str(folder)]) == 0
    problem = Problem(jaxrv.read(folder / "data.csv"), jaxrv.read_model(folder / "model.toml"))
    return problem, setup_file.load(folder / "setup.py")[1]


def log_posterior(problem, posterior, names):
    """Ours, in RadVel's basis: with the Jacobian, by differences, from its five elements to ours."""
    basis, orbit = posterior.params.basis, problem.orbit(0)

    def elements(step=0.0):
        moved = radvel.Parameters(1, basis=basis.name)
        for name, change in zip(basis.name.split(), step + np.zeros(5), strict=True):
            moved[f"{name}1"] = radvel.Parameter(value=posterior.params[f"{name}1"].value + change)
        own = basis.to_any_basis(moved, "per tc e w k" if "tc" in basis.name else "per tp e w k")
        return np.array([own[f"{name}1"].value for name in ("per", basis.name.split()[1], "e", "w", "k")])

    period, time, e, omega, k = elements()
    jacobian = np.linalg.det([(elements(step) - elements(-step)) / 2e-4 for step in 1e-4 * np.eye(5)])
    periastron = time if "tp" in basis.name else radvel.orbit.timetrans_to_timeperi(time, period, e, omega)
    variables = {"period": [period], "k": [k], "e": [e], "omega": [omega], "t_periastron": [periastron]}
    priors = [(orbit.period, period), (orbit.timing, time), (orbit.e, e), (orbit.omega, omega), (orbit.k, k)]
    for variable, label, prior in problem.entries:
        name = names.get(variable.name, "").format(label)
        value = posterior.params[name].value if name else prior
        variables[variable.name] = [*variables.get(variable.name, []), value] if label else value
        priors.append((prior, value))
    theta = from_variables(problem, {name: np.array([values], float) for name, values in variables.items()})
    log_prior = sum(prior.log_density(np.array(x)) for prior, x in priors if isinstance(prior, Prior))
    return goodness.log_likelihood(problem, theta)[0] + log_prior + np.log(abs(jacobian))


@pytest.mark.parametrize(
    ("basis", "more", "names"),
    [
        *((basis, "", {}) for basis in radvel.basis.BASIS_NAMES if len(basis.split()) == 5),
        ("per tc e w k", "decorr_vars = ['sindex']", {"coefficient": "c1_{}"}),
        (
            "per tc e w k",
            "priors += [InformativeBaselinePrior('per1', 20.9), ModifiedJeffreys('k1', 0, 50, -1), "
            "HardBounds('e1', 0.1, 0.5), UserDefinedPrior(['w1'], lambda x: -x[0] ** 4, 'w')]",
            {},
        ),
        (
            "per tc e w k",
            with_kernel("QuasiPer"),
            {ours: theirs for theirs, ours in NAMES.items()} | {"rotation_amplitude": "gp_amp_{}"},
        ),
        ("per tc e w k", with_kernel("Per"), {"amplitude": "gp_amp", "rotation": "gp_per", "smoothness": "gp_length"}),
        ("per tc e w k", with_kernel("SqExp"), {"amplitude": "gp_amp", "decay": "gp_length"}),
    ],
)
def test_the_posterior_is_radvels(float64, tmp_path, basis, more, names):
    problem, posterior = converted(tmp_path, basis, more)
    names = names | {"offset": "gamma_{}", "jitter": "jit_{}", "slope": "dvdt", "curvature": "curv"}
    start, random, differences = posterior.get_vary_params(), np.random.default_rng(0), []
    widths = [
        1.0 if x > 1e6 else 0.002 * x if "per1" in n else 0.1 * x or 0.5
        for n, x in zip(posterior.name_vary_params(), start, strict=True)
    ]
    for _ in range(6):
        theirs = posterior.logprob_array(start + widths * random.normal(size=len(start)))
        posterior.vector.vector_to_dict()
        differences.append(theirs - log_posterior(problem, posterior, names))
    assert np.ptp(differences) < 2e-3  # the error of a tabulated prior


def test_fixed_and_linear_parameters_and_the_star(tmp_path):
    more = (
        "for name in ('per1', 'secosw1', 'sesinw1', 'gamma_a', 'gamma_b', 'curv'): params[name].vary = False\n"
        "params['gamma_b'].linear = True; params['gamma_a'].linear = False; priors += [Gaussian('tc1', 2455200, 0.1)]"
    )
    model = converted(tmp_path, more=more)[0].model
    (planet,) = model.planets
    assert (planet.name, planet.period, planet.e, planet.omega) == ("d", 21.0, pytest.approx(0.2), pytest.approx(0.8))
    assert planet.k.low < 0 and planet.radius.mean == 2 and planet.t_conjunction.sd == 0.1
    assert model.offset == {"a": 1.0} and model.curvature == 1e-5 and tuple(model.star_mass) == (0.9, 0.04)


def test_nothing_is_dropped_or_overwritten_in_silence(tmp_path, capsys):
    converted(
        tmp_path, more="priors += [UserDefinedPrior(['k1', 'per1'], sum, 'both')]; params['secosw1'].vary = False"
    )
    for text in (capsys.readouterr().err, (tmp_path / "model.toml").read_text()):
        assert "prior on k1, per1 is left out" in text and "Only one of secosw1" in text
    common.write(jaxrv.example(), tmp_path / "data.csv")
    assert main(["from-radvel", str(tmp_path / "setup.py"), "--out", str(tmp_path)]) == 2
    (tmp_path / "setup.py").write_text("1 / 0")
    assert main(["from-radvel", str(tmp_path / "setup.py"), "--out", str(tmp_path)]) == 2
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_the_celerite_kernel_is_that_of_its_paper():
    """RadVel needs a further library for this one, so the truth is equation 56 of Foreman-Mackey et al. (2017)."""
    problem = Problem(jaxrv.example(), jaxrv.Model(noise="separate-celerite-tied"))
    own = {
        name: np.array([x]) for name, x in {"amplitude": 3.0, "rotation": 9.0, "decay": 20.0, "aperiodic": 0.7}.items()
    }
    gap, instrument = np.abs(problem.time - problem.time[:, None]), problem.rows.instrument
    expected = 9 / 2.7 * np.exp(-gap / 20) * (np.cos(2 * np.pi * gap / 9) + 1.7) * (instrument == instrument[:, None])
    np.testing.assert_allclose(problem.noise.terms[1].matrix(own, problem.rows, problem.rows), expected, atol=1e-12)


@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_conjunction_far_from_the_data_still_fits(tmp_path, is_fixed):
    more = f"params['tc1'].value -= 21.0 * 5000\nparams['tc1'].vary = params['per1'].vary = {not is_fixed}"
    (orbit,) = converted(tmp_path, more=more)[0].known
    assert orbit.timed == ("t_conjunction" if is_fixed else None)
    if is_fixed:  # whole orbits later, among the data
        assert orbit.timing in 2455200.0 + 21.0 * np.arange(-5, 6)
