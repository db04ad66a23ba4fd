"""A fit, a posterior or a forecast as one HTML page that needs no other file."""

import base64
import dataclasses
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path
from seasonal_jax.inference.bayes.result import Posterior, convergence_text, posterior_cells
from seasonal_jax.inference.forecasting.result import Forecast, difference_cells, forecast_cells
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.intervals import interval_texts
from seasonal_jax.inference.mle.result import Fit, FitDetails, details_of, recorded
from seasonal_jax.inference.scoring.result import score_cells
from seasonal_jax.inference.scoring.score import score
from seasonal_jax.inference.storage.codecs import write_model
from seasonal_jax.model.seasons import Covariate
from seasonal_jax.plot.fit import fit_figure
from seasonal_jax.plot.forecast import forecast_figure
from seasonal_jax.plot.posterior import posterior_figure

# Whatever a name in the page says, the browser runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
  max-width: 54rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
.wide { overflow-x: auto; margin: 1rem 0 } img { max-width: 100%; width: 47rem }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem .55rem; white-space: nowrap }
td:last-child { white-space: normal; min-width: 6rem }
th { border-bottom: 1px solid #888 } tr:nth-child(even) td { background: #f4f4f4 }
pre { background: #f4f4f4; padding: .7rem; white-space: pre-wrap; font-size: .85rem }
.warnings { background: #fdf1e7; border-left: 4px solid #d55e00; padding: .6rem .8rem .6rem 1.8rem }
"""


def write_report(result: Fit | Posterior | Forecast, path: str | os.PathLike[str]) -> None:
    """Write one HTML page with the estimates, figures, warnings, data, model and command.

    Args:
        result: A fit, a posterior (shown with its fit) or a forecast (shown with its source).
        path: The file to write.
    """
    if not isinstance(result, Fit | Posterior | Forecast):
        raise InputError(f"give a fit, a posterior or a forecast, not {result!r:.40}")
    write_page(result, path, None)


def write_page(
    result: Fit | Posterior | Forecast,
    path: str | os.PathLike[str],
    command: str | None,
    observed: Any = None,
) -> None:
    """`command` made the posterior or the forecast, and `observed` counts followed the latter."""
    page = "\n".join(_page(result, command, observed))
    with atomic_path(path) as scratch:
        scratch.write_text(page + "\n", encoding="utf-8", errors="replace")


def _page(result: Fit | Posterior | Forecast, command: str | None, observed: Any) -> Iterator[str]:
    source = result.source if isinstance(result, Forecast) else result
    fit = recorded(source.fit if isinstance(source, Posterior) else source)
    model = write_model(details_of(fit).spec.model)
    title = f"Fit of {os.path.basename(model.name)}"
    yield '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"{_tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>\n{_tag('h1', title)}"
    verdict = "The fit converged" if fit.converged else "The fit did NOT converge"
    quality = f"log-likelihood {fit.log_likelihood:.3f} and AIC {fit.aic:.2f}"
    yield _tag("p", f"{verdict}, with {quality}.")
    if result.warnings:
        yield _tag("h2", "Warnings") + _list(result.warnings, ' class="warnings"')
    yield from _estimates(fit)
    if isinstance(source, Posterior):
        yield _tag("h2", "Posterior") + _tag("p", f"{convergence_text(source)}.")
        yield _table(posterior_cells(source))
        yield _image(posterior_figure(source, warnings=False), "Histograms and traces of the draws")
    if isinstance(result, Forecast):
        yield from _forecast(result, observed)
    yield from _data(details_of(fit))
    yield _tag("h2", "Model")
    yield from _model(details_of(fit).spec, model.file)
    yield _tag("h2", "How it was made")
    commands = list(dict.fromkeys(filter(None, [fit.command, command])))
    how = "by" if fit.command else "in Python, with"
    yield _tag("p", f"Fitted {how} seasonal-jax {fit.version}.")
    yield from (_tag("pre", line) for line in commands)
    yield "</body>\n</html>"


def _estimates(fit: Fit) -> Iterator[str]:
    rows = [(name, *interval_texts(x), x.method or "") for name, x in details_of(fit).rows()]
    yield _tag("h2", "Estimates") + _table([("", "estimate", "95% CI", "method"), *rows])
    if fit.notes:
        yield _list(fit.notes)
    figure = fit_figure(dataclasses.replace(fit, warnings=()))
    yield _image(figure, "The counts with the fitted curve, and the fitted seasons")


def _forecast(forecast: Forecast, observed: Any) -> Iterator[str]:
    yield _tag("h2", "Forecast")
    yield _image(
        forecast_figure(forecast, observed=observed, warnings=False),
        "The forecast with its 95% intervals",
    )
    if len(forecast.totals):
        yield _table(forecast_cells(forecast, forecast.totals))
    if cells := difference_cells(forecast):
        yield _tag("p", "Paired differences, draw by draw:") + _table(cells)
    if observed is not None:
        cells = score_cells((scores := score(forecast, observed)).mean(numeric_only=True))
        yield _tag("p", f"Mean scores against {len(scores)} counts that the fit did not have:")
        yield _table([list(cells), list(cells.values())])
    rows = _table(forecast_cells(forecast, forecast.table))
    yield f"<details><summary>Row by row</summary>{rows}</details>"


def _data(details: FitDetails) -> Iterator[str]:
    spec, notes = details.spec, []
    rows = [["series", "observed", "likelihood", "from", "until", "rows", "missing", "total"]]
    for one, means in details.fitted:
        if one.is_survey:
            found = f"{one.counts[0]:g} of {one.noise:g} positive"
            notes.append(f"{one.name}: {found}; fitted {means[0] / one.noise:.1%}")
            continue
        span = map(spec.label, one.edges[[0, -1]])
        sizes = (len(one.counts), np.isnan(one.counts).sum(), np.nansum(one.counts))
        rows.append([one.name, str(one.observed), one.family, *span, *(f"{x:.10g}" for x in sizes)])
        whose = f"{one.name}: " * (len(spec.tables) > 1)
        notes += [whose + str(x) for x in spec.tables[one.name].attrs.get("notes", ())]
    yield _tag("h2", "Data") + _table(rows) + (_list(notes) if notes else "")


def _model(spec: Specification, file: list[str] | None) -> Iterator[str]:
    if file is None:
        yield _tag("p", "The model is Python code. These were its numbers before the fit.")
        file = [f"{name} = {x}" for name, x in spec.model.parameters.items()]
    else:
        yield _tag("p", "Free parameters show their first guesses. Any settings follow it.")
    yield _tag("pre", "\n".join(file))
    children = spec.model.children().items()
    settings = [f"{name} is a covariate" for name, x in children if isinstance(x, Covariate)]
    settings += [f"{name} set to {x}" for name, x in spec.values.items()]
    for name, ends in spec.bounds.items():
        low, high = ("its own" if end is None else end for end in ends)
        settings.append(f"{name} has the lower bound {low} and the upper bound {high}")
    if settings:
        yield _list(settings)


def _tag(name: str, text: str) -> str:
    """All text reaches the page through here, escaped."""
    return f"<{name}>{escape(text)}</{name}>"


def _list(items: Iterable[str], attributes: str = "") -> str:
    return f"<ul{attributes}>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(lines: Sequence[Sequence[str]]) -> str:
    rows = ("".join(_tag("td" if k else "th", x) for x in line) for k, line in enumerate(lines))
    return f'<div class="wide"><table>{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'


def _image(figure: Figure, description: str) -> str:
    content = io.BytesIO()
    try:
        figure.savefig(content, format="png", dpi=150)
    finally:
        plt.close(figure)
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
