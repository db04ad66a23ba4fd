import codecs

import jax
import jax.numpy as jnp
import pytest

import seasonal_jax as sj
from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.io.model_file import model_text, parse_model

SIR = """# Réunion
period = 365
infected = ["I"]

[parameters]
beta = { mean = 0.5, amplitude = 0.3 }
gamma = "1/4"

[definitions]
force = "beta * I"

[initial]
S = 0.999
I = 0.001
R = 0

[infections]
"S -> I" = "force * S"

[transitions]
"I -> R" = "gamma * I"
"""


def changed(old, new):
    assert SIR.count(old) == 1
    return SIR.replace(old, new)


def test_parameters_are_reached_by_name(written):
    model = written(SIR)
    assert (model.beta.mean, model.gamma, model.period, model.start) == (0.5, 0.25, 365, 0)
    assert model.replace({"beta.amplitude": 0.1}).get("beta.amplitude") == 0.1
    with pytest.raises(sj.InputError, match=r"model\.toml: .*did you mean 'beta\.amplitude'"):
        model.replace({"beta.amplitud": 0.1})


@pytest.mark.parametrize(
    ("season", "value"),
    [
        ("{ mean = 2 }", 2),
        ('{ mean = 2, amplitude = 0.5, peak = "1/4" }', 3),
        ("{ breaks = [0.5, 0.75], levels = [1, 7] }", 7),
        ("{ phases = [0, 0.5], values = [1, 7] }", 4),
        ("{ mean = 2, cos = [0, 0.25], sin = [0.5] }", 2.5),
    ],
)
def test_each_season_is_read_and_written(written, season, value):
    model = written(changed("{ mean = 0.5, amplitude = 0.3 }", season))
    assert float(model.beta(0.25)) == pytest.approx(value)
    assert float(parse_model(model_text(model)).beta(0.25)) == pytest.approx(value)


@pytest.mark.parametrize(
    "raw",
    [
        codecs.BOM_UTF8 + SIR.encode(),
        SIR.encode("utf-16"),
        SIR.encode("utf-16-be"),
        SIR.encode("cp1252"),
        SIR.replace("\n", "\r\n").encode(),
        SIR.replace("\n", "\r").encode(),
        SIR.replace(" = ", "\xa0= ").encode(),
        SIR.replace(" -> ", "→").encode(),
    ],
    ids=range(8),
)
def test_a_resaved_file_is_the_same_model(tmp_path, raw):
    (tmp_path / "saved.toml").write_bytes(raw)
    found, wanted = sj.load(tmp_path / "saved.toml"), parse_model(SIR)
    assert found.parameters == wanted.parameters
    # So the two also share compiled code.
    assert jax.tree.structure(found) == jax.tree.structure(wanted)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"gamma * I"', '"gama * I"', "\"I -> R\": unknown name 'gama'; did you mean 'gamma'?"),
        ('"I -> R"', '"I -> Q"', "\"I -> Q\": 'Q' is not a compartment"),
        ('"I -> R"', '"I to R"', "[transitions] 'I to R' is not a flow"),
        ('"I -> R"', "I -> R", "put quotes round arrows"),
        ('"gamma * I"', '"gamma * I"\n"I->R" = "I"', '"I -> R" is there twice'),
        ('"gamma * I"', "\"open('x')\"", "\"I -> R\": in \"open('x')\", 'open' is not a function"),
        ('"1/4"', "nan", "[parameters] gamma: must be a finite number"),
        ('"1/4"', "1" + "0" * 400, "[parameters] gamma: must be a finite number"),
        ('"1/4"', "true", "[parameters] gamma: must be a number"),
        ('"1/4"', "[1, 2]", "[parameters] gamma: must be a number, not a list"),
        ('"1/4"', '"beta / 2"', "move a formula to [definitions]"),
        ('"1/4"', "1/4", 'as in mu = "1/30"'),
        ('"1/4"', "0,25", "decimal point"),
        ('"1/4"', "“1/4”", "straight quotes"),
        ('"1/4"', "{ breaks = [0.5, 0.2], levels = [1, 2] }", "gamma: breaks are out of order"),
        ('"1/4"', "{ breaks = [0, 90], levels = [1, 2] }", "shares of the period"),
        ('"1/4"', "{ breaks = [0, 0.5] }", "gamma: levels is missing"),
        ('"1/4"', "{ mean = 1, levels = [1] }", "gamma: is not one of the seasons"),
        ("amplitude = 0.3", "amplitud = 0.3", "beta: unknown key 'amplitud'; did you mean"),
        ("amplitude = 0.3", "phase = 0.3", "'phase'; choose from mean, amplitude, peak"),
        ('"gamma * I"', '"gamma * Q"', "unknown name 'Q'; add it to"),
        ("amplitude = 0.3", "amplitude = 30", "beta: amplitude cannot exceed 1"),
        ("period = 365\n", "", "period is missing"),
        ("period = 365", "period = 0", "period must be above 0"),
        ("period = 365", "format = 2\nperiod = 365", "reads format 1"),
        ('"gamma * I"', '"gamma * I"\nstart = 3', "move it above the first [table]"),
        ('["I"]', '["i"]', "infected: 'i' is not a compartment"),
        ("period = 365", "period = 365\nmu = 1", "a parameter goes under [parameters]"),
        ('["I"]', "3", "infected must be a list of compartments"),
        ("[transitions]", "[transition]", "did you mean 'transitions'?"),
        ("R = 0", 'R = "1 - S - I"', "[initial] R: 'S' changes with the compartments"),
        ("R = 0", "R = 0\ngamma = 0", "[initial] gamma: that is already a name in [parameters]"),
        ("R = 0", "R = 0\nt = 0", "[initial] t: that is already the time"),
        ("R = 0", 'R = 0\n"=A1" = 0', "'=A1' is not a name"),
        ('"beta * I"', '"force * I"', "'force' must be defined on an earlier line"),
        ('"1/4"', "[" * 5000, "nested deeper than 32"),
        ("gamma =", "a." * 5000 + "a =", "nested deeper than 32"),
        ("R = 0", "\n".join(f"R{k} = 0" for k in range(199)), "limit of 200 compartments"),
        ("gamma =", "".join(f"p{k} = 0\n" for k in range(999)) + "gamma =", "1000 parameters"),
        ("force =", "".join(f'd{k} = "{"I+" * 1900}I"\n' for k in range(14)) + "force =", "terms"),
        ("# Réunion", "#" * 300_000, "limit of 256 KiB"),
        ("# Réunion", "```toml", "code fence"),
        (SIR, "", "is empty"),
        ("# Réunion", "date,cases\n2024-01-01,3", "is not valid TOML"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_is_named_with_its_file_and_key(written, tmp_path, old, new, message):
    with pytest.raises(sj.InputError) as caught:
        written(changed(old, new))
    assert str(caught.value).startswith(f"{tmp_path / 'model.toml'}: ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_what_is_no_model_file(tmp_path):
    (tmp_path / "figure.toml").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    for path, message in [
        (tmp_path / "figure.toml", "is not a text file"),
        (tmp_path / "figur.toml", "no such file; did you mean .*figure"),
        (tmp_path, "cannot be read"),
        ("chikungunia", "did you mean 'chikungunya'"),
        (3, "takes a catalog name"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.load(path)


def test_a_peak_given_in_days_is_queried(written):
    with pytest.warns(sj.ModelWarning, match=r"beta\.peak is a share of the period, so 30 means 0"):
        written(changed("amplitude = 0.3", "amplitude = 0.3, peak = 30"))


@pytest.mark.parametrize(
    ("force", "slope"), [("max(I, 0)", 1), ("abs(I)", 1), ("min(3 * I, 2 * I, 1)", 2)]
)
def test_a_kink_at_zero_takes_the_slope_of_the_infected_side(written, force, slope):
    model = written(changed('"beta * I"', f'"{force}"'))

    @jax.jit
    def transmission(model):
        dynamics = Dynamics(model)
        y = dict(zip("SIR", jnp.array([1.0, 0.0, 0.0]), strict=True))
        return matrices(dynamics.structure, dynamics.flows_at, 0.0, y)

    assert transmission(model)[0].item() == slope


RENEWAL = """period = 1

[parameters]
beta = { mean = 10, amplitude = 0.5 }
gamma = 8

[renewal]
contact = "2 * beta"
kernel = "convolve(delay(0.1), exponential(gamma)) / 2"
"""


def test_a_renewal_file_is_the_model_that_python_builds(written):
    wanted = sj.convolve(sj.Delay(0.1), sj.Exponential(8))
    for model in (written(RENEWAL), parse_model(model_text(written(RENEWAL)))):
        form = model.renewal_form()
        assert float(form.contact(0.0) * form.kernel.transform(3.0)) == pytest.approx(
            15 * float(wanted.transform(3.0))
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 * beta", "2 + beta", "contact: a season can only be multiplied"),
        ("(gamma)", "(beta)", "kernel: must be kernels of constant numbers"),
        ("exponential", "exponentail", "did you mean 'exponential'"),
        ("exponential(gamma)", "gamma(2)", r"write gamma\(shape, rate\)"),
        ("gamma = 8", "gamma = -8", "rate must be above 0"),
        ("period = 1", 'period = 1\ninfected = ["I"]', "belongs to a compartment model"),
    ],
)
def test_faults_of_a_renewal_file(written, old, new, message):
    with pytest.raises(sj.InputError, match=rf"model\.toml: .*{message}"):
        written(RENEWAL.replace(old, new))
