"""``fairalloc check``: find out what would stop the job, without training or writing."""

import argparse

from fairalloc.analysis.words import describe_bounds, not_served, rows_set_aside
from fairalloc.cli.arguments import Commands, add_settings_arguments, settings_from
from fairalloc.errors import InputError
from fairalloc.text import counted

_SAMPLE_ROWS = 500_000
_IMPRESSION_DAYS = 7


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("check", help="check the settings, the data and feasibility")
    add_settings_arguments(parser)
    parser.set_defaults(handler=_check)


def _check(arguments: argparse.Namespace) -> None:
    settings = settings_from(arguments)

    from fairalloc.allocation.algorithms import ALGORITHMS
    from fairalloc.analysis.writing import check_writable
    from fairalloc.engine.arrow import to_arrow
    from fairalloc.engine.session import session_for
    from fairalloc.engine.storage import local_path, open_storage
    from fairalloc.expertise.encoder import SentenceEncoder
    from fairalloc.expertise.events import daily_counts, season_of
    from fairalloc.expertise.given import read_given
    from fairalloc.inputs.values.times import day_number
    from fairalloc.onboarding.fees import product_questions
    from fairalloc.pipeline.bounds.refusals import check_algorithm
    from fairalloc.pipeline.campaigns.night import campaigns_of
    from fairalloc.pipeline.context import Context
    from fairalloc.pipeline.impressions import read_showings
    from fairalloc.pipeline.output.manifest import stated_bounds
    from fairalloc.pipeline.output.warnings import plan_warnings
    from fairalloc.pipeline.previous import find_base
    from fairalloc.pipeline.resellers import unknown_activity
    from fairalloc.pipeline.stages.publish import input_guards
    from fairalloc.pipeline.stages.read import read
    from fairalloc.pipeline.trials import check_bounds
    from fairalloc.runs.experiments import check_experiment
    from fairalloc.runs.guards import check_totals
    from fairalloc.runs.publish import current_run

    check_algorithm(settings)
    if folder := local_path(settings.output.path):
        check_writable(str(folder / "latest.json"))
    if settings.expertise.name_model and not settings.expertise.given:
        SentenceEncoder(settings.expertise.name_model, settings.expertise.name_pooling)
    with session_for(settings) as spark, Context(spark, settings.seed) as job:
        logs = read(job, settings, arguments.date)
        inputs, resellers, allocation = logs.inputs, logs.events, settings.allocation
        if settings.experiment and not settings.on(inputs.date).experiment:
            print(f"The experiment starts on {settings.experiment.start}, so this run has no arms.")
        settings = settings.on(inputs.date)
        if settings.expertise.given:
            given = read_given(inputs, logs.events, settings.expertise, settings.seed, job)
            resellers = given.profiles
        storage = open_storage(settings.output.path, spark)
        warnings = check_experiment(storage, settings.experiment)
        current, base = current_run(storage), find_base(storage, inputs, warnings)
        campaigns, since = (
            campaigns_of(inputs, base, settings),
            day_number(inputs.date) - _IMPRESSION_DAYS,
        )
        if settings.impressions:
            since = min(since, campaigns.ledger.first_day_needed) if campaigns else since
            showings = read_showings(inputs, resellers, base, since)
            warnings += showings.warnings
            if campaigns:
                campaigns.ledger.count_views(showings)
        print("\n".join(rows_set_aside(inputs.counts) + [f"Warning: {w}" for w in inputs.warnings]))
        sales = to_arrow(inputs.purchases.withColumnRenamed("day", "time").limit(_SAMPLE_ROWS))
        for question in product_questions(
            sales.to_pandas(), inputs.products, bool(settings.catalog)
        ):
            print(f"To do: {question}")
        if not settings.expertise.given:
            daily = daily_counts(logs.events, len(inputs.products))
            if season := season_of(inputs, settings.expertise):
                warnings += season.warnings(int(daily.days[~daily.clicks].max()) + 1)
        previous = current.facts if current else None
        totals = {"resellers": resellers.count(), "products": len(inputs.products)}
        print(" and ".join(counted(count, name[:-1]) for name, count in totals.items()) + ".")
        ruled, plans = check_bounds(job, inputs, resellers, totals["resellers"], base, settings)
        warnings += plan_warnings(plans) + unknown_activity(ruled.frame, inputs, settings)
        warnings += inputs.new_values(previous.column_values if previous else {})
        if campaigns:
            running = counted(len(campaigns.pace(plans)), "campaign runs", "campaigns run")
            print(f"{running} on {inputs.date}, of {len(campaigns.ledger.terms):,}.")
            warnings += campaigns.warnings()
        stocked = bool(inputs.products["stock"].notna().any())
    print(f"The bounds can be met: {describe_bounds(stated_bounds(plans))}.")
    for plan in plans:
        scope = plan.whole
        sides = {"product": scope.products, "supplier": scope.suppliers}
        lowered = {name: int((one.floors < one.derived).sum()) for name, one in sides.items()}
        if plan.arm is not None:
            print(f"Arm {plan.arm}: {counted(plan.counts.total('size'), 'reseller')}.")
        for name in filter(lowered.get, lowered):
            print(f"The derived floor gives way for {counted(lowered[name], name)}.")
    for warning in warnings:
        print(f"Warning: {inputs.redactor.text(warning)}")
    if settings.lift.withhold:
        print(f"Each week, {100 * settings.lift.withhold:g}% of the best pairs are withheld.")
    if settings.stability.min_gain or allocation.carry_over or settings.lift.in_force or campaigns:
        run_id = base and base.run.facts.run_id
        print(f"The base is run {run_id}." if base else "There is no earlier run to build on.")
    if stocked or settings.rules.keep_best:
        needs = "the stock" if stocked else "rules.keep_best"
        print(f"Whether {needs} leaves room for the floors is known only once the model is fitted.")
    if allocation.scope == "cluster":
        print("Whether each cluster can meet its own is known only after clustering.")
    if not ALGORITHMS[allocation.algorithm].keeps_bounds:
        print(f"{allocation.algorithm} may break them, and the job then publishes nothing.")
    tripped = input_guards(settings, inputs, arguments.date)
    tripped += check_totals(
        settings.guards, totals, settings.model_dump(mode="json"), inputs.date, previous
    )
    if previous and inputs.date < previous.date:
        print(f"Warning: {not_served(inputs.date.isoformat(), previous.run_id)}")
    if tripped:
        raise InputError("\n".join([*tripped, "The job would stop here, unless given --force."]))
    print(f"Ready to run for {inputs.date}.")
