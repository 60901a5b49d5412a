"""Every scenario key: its kind, default and meaning. The reference page is generated from this file."""

import contextlib
import math
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationError, ValidationInfo, field_validator

from wolbfem.scenario import values as v
from wolbfem.scenario.calendar import DATE_ORDERS
from wolbfem.scenario.fields import FieldSpec, GisSource, field, field_or_list
from wolbfem.scenario.formula import COORDINATES, DEFAULT_NESTING
from wolbfem.scenario.risks import RISKS
from wolbfem.scenario.season import SeasonSpec, read_season
from wolbfem.scenario.section import OpenSection, Section, given_in
from wolbfem.scenario.table_file import ColumnNames, TableSource
from wolbfem.scenario.uncertainty import Factor, Interval, parameter_range, share_range

# The dimension of each shape, and how many numbers its size has.
SHAPES = {"interval": (1, 1), "rectangle": (2, 2), "disk": (2, 1), "box": (3, 3), "ball": (3, 1)}
MODEL_KINDS = ("reduced", "two-compartment")
MESH_SUFFIXES = (".msh", ".msh1", ".msh2", ".msh4", ".geo", ".xdmf", ".vtu")
DENSITY_KEYS = ("model.capacity", "release.max_density", "release.density", "impact.people")
MOST_DATES = 10_000
MOST_DRAWS = 100_000
LARGEST_CONTAINER = 1_000_000_000

Length = Annotated[float, v.number(v.POSITIVE, v.LENGTH)]
Span = Annotated[float, v.number(v.POSITIVE, v.TIME)]
Moment = Annotated[float, v.point_in_time(v.NOT_NEGATIVE)]
Width = Annotated[float, v.number(v.NOT_NEGATIVE, v.LENGTH)]
Stock = Annotated[float, v.number(v.NOT_NEGATIVE)]
Rate = Annotated[float, v.number(v.POSITIVE, v.RATE)]
Survival = Annotated[float, v.number(v.UP_TO_ONE)]
Density = Annotated[FieldSpec, field(v.NOT_NEGATIVE, None)]
ControlField = Annotated[FieldSpec, field(v.ANY_SIGN, None, (*COORDINATES, "t"))]
InnerShare = Annotated[float, v.number(v.INNER_SHARE)]
Mesh = Annotated[Any, v.dolfinx_object("dolfinx.mesh.Mesh", "topology", "geometry", "comm")]
MeshTags = Annotated[Any, v.dolfinx_object("dolfinx.mesh.MeshTags", "dim", "indices", "values")]
ShareRange = Annotated[Interval, share_range()]
Seconds = Annotated[float, v.resource("second")]
Bytes = Annotated[float, v.resource("byte")]


def key(default: Any, meaning: str) -> Any:
    return Field(default=default, description=meaning)


def _or_as_own(own: PlainValidator) -> Any:
    """Make built-in parameters fall back on the reader of a user's `own`, while the PDE may be a plain one."""

    def read(value: Any, as_built_in: Any, info: ValidationInfo) -> Any:
        try:
            return as_built_in(value)
        except ValidationError:
            if v.context_of(info).may_be_plain and info.field_name in Variant.model_fields.keys() - {"name"}:
                with contextlib.suppress(ValueError):
                    return own.func(value, info)  # type: ignore[call-arg]
            raise

    return field_validator("*", mode="wrap")(read)


class DomainSection(Section):
    shape: Annotated[str, v.choice(*SHAPES)] | None = key(
        None, "`interval`, `rectangle` or `box`, with a corner at the origin; `disk` or `ball`, centred on it."
    )
    size: Annotated[tuple[Length, ...], v.Listed] = key((), "The shape's side lengths, or its radius.")
    file: v.File | None = key(None, "Instead of a shape: a `.msh`, `.geo`, `.xdmf` or `.vtu` mesh, or a GIS boundary.")
    mesh: Mesh | None = key(None, "Instead of a shape or file, from Python: a `dolfinx.mesh.Mesh`.")
    cell_tags: MeshTags | None = key(None, "The `MeshTags` of that mesh's cells, for fields given by region.")
    facet_tags: MeshTags | None = key(None, "The `MeshTags` of its facets, for the boundary terms of a model.")
    parameters: v.Constants = key({}, "Numbers for a `.geo` script's `DefineConstant`, as in `{ width = 5 }`.")
    scale: Length = key(1.0, "Multiplies the coordinates of a mesh file.")
    mesh_size: Length | None = key(None, "Edge length. By default from the front length. A mesh file keeps its own.")
    select: v.Selection = key({}, 'The features of a GIS file to keep, as in `{ name = ["Lagoa", "Nordeste"] }`.')
    exclude: v.Selection = key({}, "The features of a GIS file to leave out, written in the same way.")
    layer: str | None = key(None, "The layer of a GIS file that has several.")
    names: str | None = key(None, "The attribute that names the neighbourhoods. By default the likeliest.")
    crs: str | None = key(None, 'The coordinate system of a GIS file that states none, as in `"EPSG:32749"`.')
    buffer: Width = key(
        0.0, "Width of land around a GIS boundary that mosquitoes enter, but where none are released or counted."
    )
    water: GisSource | None = key(None, "A GIS file of polygons that are cut out of the town and of its buffer.")
    streets: GisSource | None = key(None, "A GIS file of lines that are drawn on the maps, and have no other effect.")
    lattice: bool = key(
        True, "Whether the inside of a town is meshed as a regular lattice, which is over twice as fast to solve on."
    )

    @property
    def is_gis(self) -> bool:
        return self.file is not None and self.file.suffix.lower() not in MESH_SUFFIXES


class ModelSection(OpenSection):
    __pydantic_extra__: dict[str, Annotated[FieldSpec, field(v.ANY_SIGN, None)]]
    _read = _or_as_own(field(v.ANY_SIGN, None))

    kind: Annotated[str, v.choice(*MODEL_KINDS)] = key("reduced", "`reduced` or `two-compartment`.")
    diffusion: Annotated[FieldSpec, field(v.POSITIVE, v.DIFFUSIVITY)] = key(1.0, "D, a field.")
    capacity: Annotated[FieldSpec, field(v.POSITIVE, None)] = key(0.06, "K, the carrying capacity, a field.")
    death_rate: Rate = key(0.27, "d, of uninfected mosquitoes.")
    death_ratio: Annotated[float, v.number(v.POSITIVE)] = key(4 / 3, "δ, the infected death rate over d.")
    fecundity_cost: Annotated[float, v.number(v.BELOW_ONE)] = key(0.1, "s_f, the share of fecundity lost.")
    incompatibility: Annotated[float, v.number(v.SHARE)] = key(0.9, "s_h, the share of incompatible eggs that fail.")
    transmission: Annotated[float, v.number(v.UP_TO_ONE)] = key(
        1.0, "The share of an infected mother's young that are infected."
    )
    fecundity: Rate = key(100.0, "F, of uninfected mosquitoes. For the two-compartment model only.")
    initial_infected: Annotated[FieldSpec, field(v.SHARE, v.PLAIN)] = key(0.0, "The infected share at time 0, a field.")
    capacity_smoothing: Width | None = key(
        None, "The length over which K is smoothed. By default half the front length if K is stepwise, else 0."
    )
    season: Annotated[SeasonSpec, PlainValidator(read_season)] | None = key(
        None, "A factor on K: a formula in `t`, or twelve monthly numbers."
    )

    @property
    def own(self) -> dict[str, FieldSpec]:
        """Give the stated parameters of a user's own model, in canonical spelling."""
        return dict(self.model_extra or {})


class Variant(ModelSection):
    """One parameter set of an ensemble: the keys given here take the place of those under [model]."""

    name: str = key("", "What to call this set in the results.")
    survival: Survival = key(1.0, "Takes the place of `release.survival`.")


class ReleaseSection(Section):
    budget: Stock | None = key(None, "C, the mosquitoes for all dates together.")
    price: Stock | None = key(None, "What J gains for each mosquito planned. With it, a budget is optional.")
    budget_per_date: Annotated[tuple[Stock, ...], v.Listed] = key((), "A cap on each date: one number, or one each.")
    max_density: Annotated[FieldSpec | tuple[FieldSpec, ...], field_or_list(v.NOT_NEGATIVE, None)] | None = key(
        None, "M, a field, or one for each date: the most released on one date. 0 forbids release."
    )
    forbidden: GisSource | None = key(None, "A GIS file of polygons in which nothing may be released.")
    density: Annotated[tuple[Density, ...], v.Listed] = key(
        (), "A field, or one for each date: what `simulate` releases, and a start for `optimize`."
    )
    times: Annotated[tuple[Moment, ...], v.Listed] = key((0.0,), "The release dates, in increasing order.")
    first: Moment = key(0.0, "Instead of `times`: the first date,")
    interval: Span | None = key(None, "the time between dates,")
    count: Annotated[int, v.whole(1, MOST_DATES)] | None = key(None, "and their number.")
    duration: Annotated[float, v.number(v.NOT_NEGATIVE, v.TIME)] = key(
        0.0, "How long each release lasts. 0 is instant."
    )
    move_dates: bool = key(False, "Whether `optimize` also chooses the dates.")
    min_gap: Span | None = key(None, "The least time between moved dates. By default their least gap as given.")
    survival: Survival = key(1.0, "The share of released mosquitoes that survive release.")
    point_spacing: Length | None = key(None, "Between a town's release points. By default the front length.")
    container: Annotated[int, v.whole(1, LARGEST_CONTAINER)] | None = key(
        None, "Mosquitoes in one container. A town's points get whole containers."
    )
    sites: TableSource | None = key(None, "A [table](#tables) of `site` and place: the only places for a stop.")
    teams: Annotated[int, v.whole(1, 10_000)] | None = key(None, "The teams that share each date's stops.")
    max_stops: Annotated[int, v.whole(1)] | None = key(None, "The most stops for one team on one date.")
    log: TableSource | None = key(
        None, "A [table](#tables) of the releases already made: a path, or `{ file, columns }`."
    )
    log_radius: Length | None = key(None, "How far a stop or a logged release spreads. By default half a front length.")

    @property
    def dates(self) -> tuple[float, ...]:
        if self.count or "first" in self.model_fields_set:
            return tuple(self.first + i * (self.interval or 0.0) for i in range(self.count or 1))
        return tuple(map(float, self.times))


class ControlSection(Section):
    """One of the controls that a user's PDE or model declares."""

    lower: ControlField | None = key(None, "The least value: a field, which may depend on `t`. By default none.")
    upper: ControlField | None = key(None, "The largest value, likewise.")
    budget: Annotated[float, v.number(v.ANY_SIGN, None)] | None = key(
        None, "A bound on the control's integral over its support and over time."
    )
    on: v.Parts = key((), "Its support: a boundary or a region, or a list of either. By default wherever it acts.")
    varies: Annotated[str, v.choice("space-time", "space", "time")] = key(
        "space-time", "`space-time`; `space`, for the same field at all times; or `time`, for one number at each time."
    )
    pieces: Annotated[int, v.whole(1, MOST_DATES)] | None = key(
        None, "The equal periods on which it is constant. By default the time steps."
    )
    value: ControlField | None = key(
        None, "What `simulate` applies, and a start for `optimize`. By default 0, or the nearest bound."
    )

    @property
    def piece_count(self) -> int | None:
        return 1 if self.varies == "space" else self.pieces


class TimeSection(Section):
    start: v.Start | None = key(None, "The date of time 0. With it, any point in time may be a date.")
    date_order: Annotated[str, v.choice(*DATE_ORDERS)] | None = key(
        None, "`day-first` or `month-first`, for dates such as 01/03/2027 that do not show which."
    )
    horizon: Annotated[float, v.point_in_time(v.POSITIVE)] = key(math.nan, "T, when the outcome is judged.")
    step: Span | None = key(None, "The longest time step. By default from the reaction rates.")
    frames: Annotated[int, v.whole(2, 10_000)] = key(11, "About how many times the state is saved, besides the dates.")
    animation: bool = key(False, "Whether to write an animation of the spread too.")


class ObjectiveSection(Section):
    weight: Annotated[FieldSpec, field(v.NOT_NEGATIVE, None)] = key(
        1.0, "A field, such as people per area. It weights the objective and the mean infected share."
    )
    target: InnerShare | None = key(None, "The mean infected share that `budget` must reach by the horizon.")
    each_neighbourhood: bool = key(False, "Whether the target holds in each neighbourhood, and not for their mean.")
    chance: InnerShare | None = key(
        None, "The chance with which `budget` must reach the target; under [uncertainty], 0.9 by default."
    )
    since: Moment | None = key(None, "With it, J is the mean over time from then to the horizon.")


class ImpactSection(Section):
    people: Density | None = key(None, "A field of people per area, or counts from a GIS file or a table.")
    incidence: Annotated[float, v.number(v.NOT_NEGATIVE, v.RATE)] | None = key(
        None, 'The cases for each person without Wolbachia, as in `"0.02 /year"`.'
    )
    efficacy: Annotated[float, v.number(v.SHARE)] | None = key(
        None, "The fall in cases where all mosquitoes carry Wolbachia. By default [0.77](towns.md#people-and-money)."
    )


class CostSection(Section):
    container: Stock | None = key(None, "The price of one container, in your own currency.")
    mosquito: Stock | None = key(None, "That of one mosquito.")
    stop: Stock | None = key(None, "That of one stop.")


class BarrierSection(Section):
    """A road, a river or the like, which mosquitoes are slow to cross."""

    line: v.Line = key((), "Its points, as in `[[0, 0], [10, 5]]`, in the domain's coordinates.")
    file: v.File | None = key(None, "Instead of a line, for a town: a GIS file of lines or thin polygons.")
    layer: str | None = key(None, "The layer of that file,")
    select: v.Selection = key({}, "the features to keep,")
    exclude: v.Selection = key({}, "those to leave out,")
    crs: str | None = key(None, "and its coordinate system, if it states none.")
    resistance: Width = key(..., "The width of open land that is as hard to cross.")


class UncertaintySection(OpenSection):
    __pydantic_extra__: dict[str, Annotated[Interval | Factor, parameter_range(v.ANY_SIGN, None, is_field=True)]]
    _read = _or_as_own(parameter_range(v.ANY_SIGN, None, is_field=True))

    risk: Annotated[str, v.choice(*RISKS)] = key(
        "mean", "What `optimize` minimises: the `mean` of J, or its mean over the `worst-fifth` of the draws."
    )
    fit: v.File | None = key(None, "Instead of ranges: the folder of a result of `fit`, whose posterior is drawn from.")
    draws: Annotated[int, v.whole(1, MOST_DRAWS)] | None = key(
        None, "The most draws that the optimiser uses. By default 32 to 128, by the size of the problem."
    )
    outlook_draws: Annotated[int, v.whole(256, MOST_DRAWS)] = key(256, "The fresh draws on which a plan is judged.")

    diffusion: Annotated[Interval | Factor, parameter_range(v.POSITIVE, v.DIFFUSIVITY, is_field=True)] | None = None
    capacity: Annotated[Interval | Factor, parameter_range(v.POSITIVE, None, is_field=True)] | None = None
    death_rate: Annotated[Interval | Factor, parameter_range(v.POSITIVE, v.RATE, is_field=False)] | None = None
    death_ratio: Annotated[Interval | Factor, parameter_range(v.POSITIVE, v.PLAIN, is_field=False)] | None = None
    fecundity: Annotated[Interval | Factor, parameter_range(v.POSITIVE, v.RATE, is_field=False)] | None = None
    initial_infected: Annotated[Interval | Factor, parameter_range(v.INNER_SHARE, v.PLAIN, is_field=True)] | None = None
    fecundity_cost: ShareRange | None = None
    incompatibility: ShareRange | None = None
    transmission: ShareRange | None = None
    survival: ShareRange | None = None

    @property
    def ranges(self) -> dict[str, Interval | Factor]:
        """Give the ranges by canonical name, in an order that does not depend on how the scenario was written."""
        return {name: value for name, value in sorted(given_in(self).items()) if isinstance(value, Interval | Factor)}

    @property
    def is_stated(self) -> bool:
        return bool(self.ranges or self.fit)


class TrapsSection(Section):
    file: v.File | None = key(None, "A [table](#tables) of the mosquitoes tested and found infected, for `fit`.")
    columns: ColumnNames = key({}, 'What that table calls our columns, as in `{ date = "Fecha", tested = "Total" }`.')
    places: TableSource | None = key(None, "A table of each trap's place, if `file` has only the traps' names.")
    until: Moment | None = key(None, "Later rows are kept from the fit, and score its forecast. By default none are.")
    noise: Annotated[str, v.choice("overdispersed", "binomial")] = key(
        "overdispersed", "`overdispersed` also lets places differ from the model in lasting ways; `binomial` does not."
    )
    count: Annotated[int, v.whole(1, 500)] | None = key(
        None, "The new traps that `place-traps` places. Those of `file` or `places` stay."
    )
    dates: Annotated[tuple[Moment, ...], v.Listed] = key((), "For `place-traps`: when all the traps will be emptied,")
    catch: Annotated[int, v.whole(1, 100_000)] = key(10, "and how many mosquitoes are tested in each collection.")


class OptimizerSection(Section):
    method: Annotated[str, v.choice("tao", "uzawa")] = key("tao", "`tao`, after a search; or `uzawa`, with none.")
    seed: Annotated[int, v.whole(0)] = key(0, "Seeds the search, the draws and a fit.")
    starts: Annotated[int, v.whole(0, 100_000)] | None = key(
        None,
        "Starts to screen. By default from the domain's size, or 1 for a PDE with no release. 0 descends from "
        "`release.density` or the even spread.",
    )
    rounds: Annotated[int, v.whole(0, 100_000)] | None = key(
        None, "Rounds of adding, removing and moving patches. By default none for a large problem."
    )
    tolerance: InnerShare = key(
        1e-3, "The first-order residual Λ that is converged; [looser](uncertainty.md#the-robust-plan) on draws."
    )
    max_evaluations: Annotated[int, v.whole(1)] = key(
        3000, "The most evaluations in one descent on the fine mesh, or in the chains of a fit."
    )
    search_time: Seconds | None = key(None, 'Ends the search, and goes on to finish its best plan. As in `"2 min"`.')
    time_limit: Seconds | None = key(None, "Ends the whole optimisation or fit, with the best so far saved.")


class SolverSection(Section):
    scheme: Annotated[str, v.choice("split", "weak")] | None = key(
        None, "`split`, or `weak`, which solves the model's `form` itself. By default `split` where it can serve."
    )
    degree: Annotated[int, v.whole(1, 2)] = key(1, "Of the elements. 2 needs the weak scheme.")
    diffusion: Annotated[str, v.choice("auto", "chebyshev", "implicit")] = key(
        "auto", "`chebyshev` needs only matrix products; `implicit` uses PETSc's KSP; `auto` takes the cheaper."
    )
    memory_limit: Bytes = key(2e9, "For the states that the adjoint keeps, on each rank. Past it they are recomputed.")
    petsc_options: dict[str, str | int | float | bool] = key(
        {}, 'For KSP and TAO, as in `{ ksp_type = "cg", tao_type = "bntr" }`. A `ksp_` or `pc_` one implies `implicit`.'
    )


class LimitsSection(Section):
    nodes: Annotated[int, v.whole(1)] = key(20_000_000, "The most mesh nodes.")
    steps: Annotated[int, v.whole(1)] = key(200_000, "The most time steps.")
    file_size: Bytes = key(4e9, "The largest mesh, GIS or raster file.")
    table_size: Bytes = key(5e7, "The largest table, once unpacked.")
    script_time: Seconds = key(50.0, "The longest that a `.geo` script may take to build its geometry.")
    formula_nesting: Annotated[int, v.whole(1, 190)] = key(DEFAULT_NESTING, "The deepest brackets in a formula.")


class Settings(Section):
    domain: DomainSection = Field(default_factory=DomainSection)
    # mypy takes the __pydantic_extra__ of an open section for an argument, and pydantic 2.7 allows it no default.
    model: ModelSection = Field(default_factory=ModelSection)  # type: ignore[arg-type]
    release: ReleaseSection = Field(default_factory=ReleaseSection)
    control: dict[str, ControlSection] = Field(default_factory=dict)
    time: TimeSection = Field(default_factory=TimeSection)
    objective: ObjectiveSection = Field(default_factory=ObjectiveSection)
    impact: ImpactSection = Field(default_factory=ImpactSection)
    cost: CostSection = Field(default_factory=CostSection)
    optimizer: OptimizerSection = Field(default_factory=OptimizerSection)
    solver: SolverSection = Field(default_factory=SolverSection)
    limits: LimitsSection = Field(default_factory=LimitsSection)
    uncertainty: UncertaintySection = Field(default_factory=UncertaintySection)  # type: ignore[arg-type]
    traps: TrapsSection = Field(default_factory=TrapsSection)
    barrier: Annotated[tuple[BarrierSection, ...], v.Listed] = ()
    ensemble: Annotated[tuple[Variant, ...], v.Listed] = ()
    sweep: dict[str, Any] = Field(default_factory=dict)


SECTIONS: dict[str, type[Section]] = {
    "domain": DomainSection,
    "model": ModelSection,
    "release": ReleaseSection,
    "control": ControlSection,
    "time": TimeSection,
    "objective": ObjectiveSection,
    "impact": ImpactSection,
    "cost": CostSection,
    "barrier": BarrierSection,
    "uncertainty": UncertaintySection,
    "traps": TrapsSection,
    "optimizer": OptimizerSection,
    "solver": SolverSection,
    "limits": LimitsSection,
    "ensemble": Variant,
}
REPEATED_SECTIONS = ("barrier", "ensemble")  # lists of tables, written [[name]]
ALL_KEYS = tuple(f"{name}.{key}" for name, kind in SECTIONS.items() if name != "ensemble" for key in kind.model_fields)
