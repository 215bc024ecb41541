# From a model and its sensors to the systems that the engine integrates.

# Floors, as shares of a state's size
const SIGNED_FLOOR = 0.03   # of one that changes sign
const DEEP_FLOOR = 1.0e-200 # of one that does not: it may be read in logarithms, or rebound from a crash

"Typical flat `controls` and parameters, and whether the derivatives have been `checked` there."
mutable struct Probe
    const controls::Vector{Float64}
    const point::Vector{Float64}
    checked::Bool
end

struct StateOutput{Name} <: Function end

(::StateOutput{Name})(_, x, _, _) where {Name} = x[Name]

function sensor_output(model::Model, sensors::NamedTuple, dynamics::Dynamics)
    for (name, sensor) in pairs(sensors)
        sensor.output isa Function ||
            sensor.output in keys(model.states) ||
            refuse("Sensor $name reads $(repr(sensor.output)), but the states are $(listed(keys(model.states))).")
    end
    outputs = map(each -> each.output isa Symbol ? StateOutput{each.output}() : each.output, Tuple(sensors))
    return Output(dynamics, Named(Each(outputs), model; inputs = switched_inputs(model)))
end

"The result of `f()`, which calls the user's functions."
function tried(f, advice::AbstractString)
    try
        return f()
    catch error
        error isa InterruptException && rethrow()
        cause = first(split(sprint(showerror, error), '\n'))
        return refuse("The model's functions fail at the start: $cause. $advice")
    end
end

"Call each function once, on plain and on dual numbers, so that a mistake shows before any work."
function check_functions(model::Model, output::Output, inputs::Tuple, point::Tuple)
    names, dynamics = keys(model.states), output.dynamics
    q = Situation(0.0, model.t0, ntuple(Returns(0.0), mode_count(dynamics)))
    for number in (identity, value -> Dual{TangentTag}(Float64(value), 0.0))
        u, p, t = map(number, inputs), map(number, point), isempty(q.modes) ? model.t0 : number(model.t0)
        advice = number === identity ? "Check the names that they use." : "They must accept any Real."
        rates, readings, levels, values = tried(advice) do
            x = map(each -> each + zero(p[1]), dynamics.start(t, map(Returns(0.0), names), u, p))
            rate = Named(model.dynamics, model; inputs = switched_inputs(model))
            values = [[effect(t, x, u, p) for effect in dynamics.effects]; dose_values(dynamics, t, x, u, p)]
            rate(t, x, switched(dynamics, u, q), p), output(t, x, u, p, q), dynamics.conditions(t, x, u, p), values
        end
        rates isa NamedTuple && match_names("The result of dynamics", keys(rates), names)
        length(rates) == length(names) && all(each -> each isa Real, rates) ||
            refuse("dynamics must return $(length(names)) numbers, one for each of $(listed(names)).")
        all(each -> each isa Real, readings) || refuse("Each sensor's output must be one number.")
        all(each -> each isa Real && !(each isa Bool), levels) ||
            refuse("A switch and an event's when are levels, not comparisons: for x.level >= 1, write x.level - 1.")
        all(group -> all(each -> each isa Real, group), values) ||
            refuse("An event's new value, and a dose's amount and duration, must each be one number.")
    end
    return
end

"""
The states that are used up at a saturated rate. That looks alike on both sides of zero, so error control would not
see a step leap the point at which the state runs out. `path` (states, times) is a typical trajectory.
"""
function depleting(dynamics::Dynamics, path::Matrix{Float64}, times::Vector{Float64}, u::Tuple, p::Tuple)
    function saturates(i, column, mode)
        q = Situation(0.0, times[column], ntuple(Returns(mode), mode_count(dynamics)))
        function rate(share)
            x = ntuple(j -> j == i ? share * maximum(path[i, :]) : abs(path[j, column]), size(path, 1))
            return dynamics(times[column], x, u, p, q)[i]
        end
        try
            full = rate(1.0)
            return full < 0 && rate(0.25) < full / 2 && rate(-1.0) < 0 && rate(1.0e-30) > full / 2
        catch error
            error isa DomainError || rethrow()
            return false
        end
    end
    columns = (1, 2, length(times) ÷ 2)
    found = filter(i -> any(saturates(i, column, mode) for column in columns, mode in (0.0, 1.0)), axes(path, 1))
    kept = first(found, MOST_MODES - mode_count(dynamics))
    return Tuple(Remaining(i, 1.0e-13 * maximum(path[i, :])) for i in kept)
end

"How large each state gets on a `path` (states, times). One that stays at zero takes the largest size."
function peak_sizes(path::Matrix{Float64})
    found = vec(maximum(abs, path; dims = 2))
    return replace(found, 0.0 => iszero(found) ? 1.0 : maximum(found))
end

"""
The calendar, the plain system and its weighted tangent. A rough integration at the probe finds how large
the states get, so that no choice of units changes the steps.
"""
function make_systems(
    model::Model,
    route::Route,
    sensors::NamedTuple,
    controls::NamedTuple,
    horizon::Float64,
    times,
    probe::Probe,
    depletions::Tuple = (),
)
    point, opening = Tuple(probe.point), Tuple(probe.controls[first_indices(controls)])
    dosing = plan_doses(model, controls, opening, point)
    dynamics = Dynamics(model, dosing, depletions)
    calendar, output = Calendar(model, controls, horizon, dosing, mode_count(dynamics) > 0),
        sensor_output(model, sensors, dynamics)
    timeline = make_timeline(calendar, sort!([times; range(model.t0, horizon, 33)]))
    first_inputs = Tuple(probe.controls[timeline.control_index[:, 1]])
    isempty(depletions) && check_functions(model, output, first_inputs, point)
    states, inputs, modes = length(model.states), size(timeline.control_index, 1), mode_count(dynamics)
    counts = (states, inputs, length(point), modes)
    seen = System(Jump(dynamics), (_, x, _, _, _) -> x, (counts..., states), ones(states), fill(1.0e-6, states), route)
    readings, _ = propagate(Batch(seen, timeline, hcat(probe.point), 1.0e-4), probe.controls)
    path = map(finite_part, readings[1, :, :])
    if isempty(depletions)
        more = depleting(dynamics, path, min.(timeline.grid[timeline.readings], horizon), first_inputs, point)
        isempty(more) || return make_systems(model, route, sensors, controls, horizon, times, probe, more)
    end
    sizes = peak_sizes(path)
    floors = [
        min(maximum(row), -minimum(row)) > 1.0e-3 * size ? SIGNED_FLOOR : DEEP_FLOOR
        for (row, size) in zip(eachrow(path), sizes)
    ]
    weighted = Tangent(output, map(sensor -> sensor.noise, Tuple(sensors)))
    doubled = (2 * states, inputs, 2 * length(point), modes, 2 * length(sensors))
    plain = System(Jump(dynamics), output, (counts..., length(sensors)), sizes, floors, route)
    tangent = System(TangentJump(dynamics), weighted, doubled, sizes, [floors; fill(SIGNED_FLOOR, states)], route)
    return calendar, plain, tangent
end
