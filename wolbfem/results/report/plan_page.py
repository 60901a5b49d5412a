"""What templates/plan.html shows of a town's plan."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from wolbfem.results.contents import Contents, Summary
from wolbfem.results.maps import Maps
from wolbfem.results.report import advice, charts, layers, phrases, plan_words, svg
from wolbfem.results.report.pictures import chart_as_png
from wolbfem.results.report.sheets import rounds_of

_MOST_FRAMES = 48  # each adds about 50 kB to the page
_PRINTED_FRAMES = 6  # paper has no slider
_SAME_TIME = 1e-9  # of the horizon


def plan_page(contents: Contents) -> dict[str, Any]:
    """The template's values, from the contents of the plan as it is carried out."""
    summary, tables, maps = contents.summary, contents.tables, contents.maps
    assert maps
    rounds = rounds_of(contents)
    released_in: Counter[str] = Counter()  # at the stops, so that the page's tables agree
    for stop in tables.get("points", ()):
        released_in[stop["neighbourhood"]] += stop["mosquitoes"]
    spread, column = ("expected_spread", "expected") if maps.expected else ("spread", "mean_infected")
    means = [row[column] for row in tables[spread]]
    graphs = {"spread": charts.draw_spread}
    if tables.get("chance_by_stock"):
        graphs["chance_by_stock"] = charts.draw_chance_by_stock
    return {
        "headline": phrases.headline(summary),
        "opening": {
            "What to do": list(advice.what_to_do(summary, rounds)),
            "What to expect": list(advice.what_to_expect(summary, maps.times[-1])),
            "How sure that is": list(advice.how_sure(summary)),
        },
        "horizon": phrases.day(summary, maps.times[-1]),
        "rounds": rounds,
        "released_in": released_in,
        "slider": _slider(summary, maps, means),
        "of_which_cases": layers.of_which_cases(summary, maps),
        "release_maps": [_map(maps, layer) for layer in layers.release_layers(summary, maps)],
        "chance_maps": [_map(maps, layer) for layer in layers.outcome_layers(summary, maps)[1:]],
        "graphs": {name: svg.data_address(chart_as_png(draw, contents)) for name, draw in graphs.items()},
        "advice": advice,
        "figures": list(plan_words.plan_in_numbers(summary, tables)),
    }


def _map(maps: Maps, layer: layers.Layer) -> dict[str, Any]:
    return {"layer": layer, "image": svg.image(maps, layer), "bar": svg.colour_bar(layer)}


def _slider(summary: Summary, maps: Maps, means: list[float]) -> dict[str, Any]:
    """Each frame has the spread at a saved time, under what was released since the frame before."""
    shown = maps.frames_spread_evenly(_MOST_FRAMES)
    dates = np.array(phrases.release_dates(summary), dtype=int)
    frame_of_date = np.searchsorted(maps.times[shown], maps.dates[dates] - _SAME_TIME * maps.times[-1])
    groups = {int(number): dates[frame_of_date == number] for number in np.unique(frame_of_date)}
    releases = {
        number: replace(layers.density_layer(maps, "", maps.release[group].sum(axis=0)), hatched=False)
        for number, group in groups.items()
    }
    high = max((layer.high for layer in releases.values()), default=1.0)
    frames = []
    for number, frame in enumerate(shown):
        time = maps.times[frame]
        entry = {
            "when": phrases.capitalized(phrases.day(summary, time)),
            "text": f"{phrases.percent(means[frame])} carry Wolbachia{layers.of_which_cases(summary, maps)}",
            "spread": svg.image(maps, layers.infected_layer(summary, maps, frame)),
            "release": None,
        }
        if number in groups:
            entry["release"] = svg.image(maps, replace(releases[number], high=high), is_overlay=True)
            entry["text"] = f"{entry['text']}; {_released(summary, groups[number], time)}"
        frames.append(entry)
    bars = [svg.colour_bar(layers.infected_layer(summary, maps, -1))]
    if releases:
        bars.append(svg.colour_bar(replace(releases[min(releases)], high=high, unit="released, per hectare")))
    wanted = np.linspace(0, maps.times[-1], _PRINTED_FRAMES)[:, None]
    printed = np.unique(np.abs(maps.times[shown] - wanted).argmin(axis=1)).tolist()
    return {"frames": frames, "bars": bars, "printed": printed}


def _released(summary: Summary, dates: np.ndarray, time: float) -> str:
    amount = phrases.whole(sum(summary["spent_by_date"][date] for date in dates))
    first = phrases.day(summary, summary["dates"][dates[0]])
    if first == phrases.day(summary, time):
        return f"{amount} are released"
    return f"{amount} were released {'on' if len(dates) == 1 else 'since'} {first}"
