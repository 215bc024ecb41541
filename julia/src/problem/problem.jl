# The whole statement of a design problem.

const SLACK = 1.0e-9 # of the budget and the spacing, for floating-point grids

"""
    Problem(model; prior, sensors, times, budget, controls = (;), min_spacing = 0,
            horizon = the last finite time, rtol = the model's, nodes = nothing, noise_nodes = 5,
            alg = the model's)

A [`Model`](@ref), what is known of it, and what the experiment may do.

- `prior`: a named tuple of distributions or numbers, a [`Mixture`](@ref), [`Samples`](@ref), or a joint
  distribution such as an `MvLogNormal`, whose entries are the model's parameters in order.
- `sensors`, `controls`: named tuples of [`Sensor`](@ref)s and [`Control`](@ref)s.
- `times`: the increasing candidate times for readings, from the model's `t0` on. `Inf` is the steady
  state that follows the horizon, with the controls held at their last values.
- `budget`: the total cost of the readings.
- `min_spacing`: the least gap between two distinct reading times. Sensors may share a time.
- `nodes`: [`HermiteNodes`](@ref) or [`SobolNodes`](@ref); by default what suits the prior.
- `noise_nodes`: the Gauss-Hermite nodes for each sensor's noise.
- `alg`: a solver of DifferentialEquations.jl, such as `Rodas5P()`, in the place of PyOED's own, which are faster.
"""
struct Problem
    model::Model
    prior::Prior
    sensors::NamedTuple
    controls::NamedTuple
    times::Vector{Float64}
    budget::Float64
    min_spacing::Float64
    horizon::Float64
    rtol::Float64
    noise_nodes::Int
    nodes::Matrix{Float64} # (parameters, nodes)
    masses::Vector{Float64}
    calendar::Calendar
    plain::System
    tangent::System
    probe::Probe
end

function Problem(
    model::Model;
    prior,
    sensors,
    times,
    budget,
    controls = (;),
    min_spacing = 0,
    horizon = nothing,
    rtol = model.rtol,
    nodes = nothing,
    noise_nodes = 5,
    alg = model.alg,
)
    check_named("sensors", sensors, "level = Sensor(:level; sigma = 0.1)")
    check_named("controls", controls, "feed = Control(0, 1)")
    check_type("nodes", nodes, Union{HermiteNodes, SobolNodes, Nothing}, "a rule such as SobolNodes(128)")
    times isa AbstractVector && (times isa AbstractVector{<:Real} || is_numbers(times)) ||
        refuse("times must be a vector or a range of candidate times, such as 0:0.5:12, got $(shown(times)).")
    check_count("The number of sensors", length(sensors), 64)
    check_count("The number of candidate times", length(times), 20_000)
    check_count("noise_nodes", noise_nodes, 31)
    match_names("controls", keys(controls), model.controls)
    all(each -> each isa Sensor, sensors) && all(each -> each isa Control, controls) ||
        refuse("sensors and controls must hold a Sensor or a Control for each name.")
    ending = something(horizon, maximum(filter(isfinite, times); init = model.t0))
    checked("The horizon", ending; above = model.t0)
    all(>(0), diff(times)) && all(time -> model.t0 <= time <= ending || time == Inf, times) ||
        refuse("times must increase, without repeats, between t0 = $(model.t0) and the horizon.")
    1.0e-14 <= checked("rtol", rtol) <= 1.0e-2 || refuse("rtol must lie between 1e-14 and 1e-2, got $rtol.")
    grid, spacing = collect(Float64, times), checked("min_spacing", min_spacing; least = 0)
    check_budget(checked("The budget", budget; above = 0), sensors, grid, spacing)
    belief, inputs = reordered(prior, model.parameters), controls[model.controls]
    points, masses = make_nodes(belief, nodes)
    check_count("Times by sensors by nodes", length(grid) * length(sensors) * length(masses), 50_000_000)
    # At the very middle of the controls and the prior, a state may stay at zero.
    rng, centre, low = Xoshiro(0), points * masses, flat(inputs, :low)
    nearby = centre .+ (0.1 .+ 0.2 .* rand(rng, length(centre))) .* sqrt.((points .- centre).^2 * masses)
    scattered = low .+ (0.3 .+ 0.4 .* rand(rng, length(low))) .* (flat(inputs, :high) - low)
    probe = Probe(scattered, nearby, false)
    systems = routed_systems(model, alg, sensors, inputs, Float64(ending), grid, probe)
    return Problem(
        model,
        belief,
        sensors,
        inputs,
        grid,
        budget,
        spacing,
        ending,
        rtol,
        noise_nodes,
        points,
        masses,
        systems...,
        probe,
    )
end

"The shortest gap from `time` that keeps the `spacing`, up to rounding."
least_gap(time::Float64, spacing::Float64) = spacing * (1 - SLACK) - time_tolerance(time, time)

is_crowded(time::Float64, other::Float64, spacing::Float64) = 0 < abs(time - other) < least_gap(time, spacing)

function check_budget(budget::Float64, sensors::NamedTuple, times::Vector{Float64}, spacing::Float64)
    spots, last_taken = 0, -Inf
    for time in times
        is_crowded(time, last_taken, spacing) || ((spots, last_taken) = (spots + 1, time))
    end
    cheapest = minimum(sensor -> sensor.cost, sensors)
    budget >= cheapest || refuse("The budget $budget buys no reading: the cheapest costs $cheapest.")
    room = spots * sum(sensor -> sensor.cost, sensors)
    budget <= room * (1 + SLACK) ||
        refuse(
            "The times and min_spacing have room for readings worth $room, less than the budget $budget. Lower one, or add times.",
        )
    return
end

"A bound of each control on each of its intervals."
function flat(controls::NamedTuple, bound::Symbol)
    return Float64[getfield(control, bound) for control in controls for _ in 1:(control.intervals)]
end

function Batch(problem::Problem, system::System, parameters::Matrix{Float64}, times::Vector{Float64})
    return Batch(system, make_timeline(problem.calendar, times), parameters, problem.rtol)
end

const NARROW = "Narrow the prior or the controls' bounds."
const FAILURES = Dict(
    SOUND => ("A sensor's output is not finite", NARROW),
    BLOWS_UP => ("The model blows up", NARROW),
    UNDEFINED => ("The model has no value", NARROW),
    GAVE_UP => ("The integrator gave up", "If you chose alg, a stiff model needs one such as Rodas5P(). $NARROW"),
    TERMINATED => ("A callback terminates the solve", "Let it run on to the last reading. $NARROW"),
    INCONSISTENT => (
        "The algebraic equations have no solution",
        "Their index must be 1, and u0 a fair first guess. $NARROW",
    ),
    CHATTER => (
        "A switch or an event chatters without end",
        "The state slides along a threshold, or events come ever faster. Smooth the switch with tanh, or give it two thresholds with an Event at each.",
    ),
    UNSTEADY => (
        "The model reaches no steady state",
        "It keeps growing or oscillating. Narrow the prior, or use a fixed time instead.",
    ),
)

"Refuse a dose that lasts a negative time or comes before the start, under the controls `u` at one `point`."
function check_doses_at(model::Model, u::NamedTuple, point::Vector{Float64})
    p, rounded = (NamedTuple{model.parameters}(values) for values in (point, brief.(point)))
    value(given) = given isa Symbol ? u[given] : given isa Function ? given(u, p) : given
    for dose in model.doses
        duration, time = value(dose.duration), minimum(minimum ∘ value, dose.moments; init = Inf)
        fault = duration < 0 ?
            "has the negative duration $(brief(duration))" :
            time < model.t0 ? "comes at t = $(brief(time)), before the start," : continue
        refuse("The dose into $(dose.state) $fault for $rounded. $NARROW")
    end
    return
end

"The noise-free readings (nodes, sensors, times). A trajectory that fails is an error."
function readings(
    problem::Problem,
    nodes::Matrix{Float64},
    controls::Vector{Float64},
    times::Vector{Float64},
    rtol::Float64 = problem.rtol,
)
    table, report = propagate(Batch(problem.plain, make_timeline(problem.calendar, times), nodes, rtol), controls)
    all_finite(table) && return table
    broken = findfirst(!isfinite, table)
    lane, time = broken[1], times[broken[3]]
    failed_at, cause = report[lane, 1] <= time ? (report[lane, 1], Cause(Int(report[lane, 2]))) : (time, SOUND)
    point, (what, advice) = NamedTuple{problem.model.parameters}(brief.(nodes[:, lane])), FAILURES[cause]
    if cause == UNDEFINED
        line = make_timeline(problem.calendar, times)
        inputs = line.control_index[1:length(problem.controls), max(searchsortedlast(line.grid, failed_at), 1)]
        check_doses_at(problem.model, NamedTuple{keys(problem.controls)}(controls[inputs]), nodes[:, lane])
    end
    moment = failed_at == -Inf ? " under equilibrate" : cause == UNSTEADY ? "" : " at t = $(brief(failed_at))"
    return refuse("$what$moment for $point. $advice")
end

"""
Warn if the derivatives in the parameters differ from differences of the readings, as they do behind an `if`
at which the rate jumps. It looks once, at one point and along one direction.
"""
function check_derivatives(problem::Problem, steps::Vector{Float64})
    (; controls, point, checked) = problem.probe
    checked && return
    problem.probe.checked = true
    line, count = make_timeline(problem.calendar, problem.times), length(problem.sensors)
    direction, gaps = steps .* (0.5 .+ rand(Xoshiro(0), length(steps))), [1.0e-3, 1.0e-4]
    slopes = first(propagate(Batch(problem.tangent, line, hcat([point; direction]), 1.0e-9), controls))[1, :, :]
    near = first(propagate(Batch(problem.plain, line, point .+ direction .* [gaps; -gaps]', 1.0e-9), controls))
    for (d, (name, sensor)) in enumerate(pairs(problem.sensors))
        exact = slopes[count + d, :] ./ sqrt.(information.(Ref(sensor.noise), slopes[d, :]))
        wide, close = ((near[k, d, :] - near[k + 2, d, :]) / (2 * gaps[k]) for k in 1:2)
        doubt = 10 * abs.(wide - close) .+ 0.02 * maximum(abs, wide) .+ 1.0e-4 * maximum(abs, slopes[d, :])
        any(abs.(exact - wide) .> doubt) || continue
        @warn "The derivatives of sensor $name disagree with its differences, so Tilt and the criteria on the Fisher matrix are wrong. If the rate jumps at an `if` on a state or a parameter, state that in the Model's `switches`. A callback on a state must be a ContinuousCallback."
        break
    end
    return
end
