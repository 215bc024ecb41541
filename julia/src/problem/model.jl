# The model, its sensors and its controls.

const MOST_STOPS = 1_000_000 # times at which `tstops` or `dtmax` end a step

"A model's `ODEProblem`, in the extension's own type. `obstacle` is what in it the lanes cannot take, or empty."
struct Origin
    problem::Any
    obstacle::String
end

"""
    Model(dynamics; states, parameters, controls = (), doses = (), events = (), switches = (;),
          t0 = 0, equilibrate = nothing, tstops = (), dtmax = Inf, rtol = 1e-6, alg = nothing, threaded = true)

The ODE `dx/dt = dynamics(t, x, u, p)`, which starts at `t0`.

`x`, `u` and `p` are named tuples. `dynamics` returns a named tuple by state, or a tuple or vector
in their order. It is differentiated by ForwardDiff, so it must not insist on `Float64`. Several threads
call it at once, so it must not write to memory that its calls share.

- `states`: a named tuple of initial values, each a number or a function `(u, p)`.
- `doses`, `events`: lists of [`Dose`](@ref)s and [`Event`](@ref)s.
- `switches`: a named tuple of levels, functions `(t, x, u, p)`. In `dynamics` and in the sensors,
  `u.name` is `true` while that level is at least zero. Branch on it wherever the rate jumps: steps
  then end at the threshold, and derivatives count how it moves. A plain `if` gets neither.
- `equilibrate`: a named tuple of control values, under which the model first runs from its initial
  values to a steady state, with the time held at `t0`. That is then the state at `t0`. Controls
  that it leaves out keep their first values.
- `tstops`: times at which a step must end, such as the edges of a pulse that `dynamics` makes from `t`.
- `dtmax`: the longest step from `t0` on, for brief changes at times that are not listed.
- `rtol`, `alg`: the default relative tolerance and solver of a [`Problem`](@ref) with this model.
- `threaded`: with `false`, one thread at a time calls the model.
"""
struct Model
    dynamics::Function
    states::NamedTuple
    parameters::Tuple{Vararg{Symbol}}
    controls::Tuple{Vararg{Symbol}}
    doses::Vector{Dose}
    events::Vector{Event}
    switches::NamedTuple
    t0::Float64
    equilibrate::Union{NamedTuple, Nothing}
    tstops::Vector{Float64}
    dtmax::Float64
    rtol::Float64
    alg::Any
    lock::Union{ReentrantLock, Nothing} # unless it is threaded
    origin::Union{Origin, Nothing}
end

"""
    ODEModel

Another name for [`Model`](@ref), for use beside JuMP, which exports a `Model` too.
"""
const ODEModel = Model

function Model(dynamics::Function, states::NamedTuple, parameters, controls)
    return Model(dynamics; states, parameters, controls)
end

function Model(
    dynamics::Function;
    states,
    parameters,
    controls = (),
    doses = (),
    events = (),
    switches = (;),
    t0 = 0,
    equilibrate = nothing,
    tstops = (),
    dtmax = Inf,
    rtol = 1.0e-6,
    alg = nothing,
    threaded = true,
    origin = nothing,
)
    check_algorithm(alg)
    check_type("threaded", threaded, Bool, "true or false")
    check_named("states", states, "level = 1")
    check_named("switches", switches, "full = (t, x, u, p) -> x.level - 1")
    equilibrate === nothing || check_named("equilibrate", equilibrate, "feed = 0")
    unknowns, inputs = name_list("parameters", parameters), name_list("controls", controls)
    check_count("The number of states", length(states), 200)
    check_count("The number of parameters", length(unknowns), 50)
    for (name, value) in pairs(states)
        value isa Function || checked("The initial value of $name", value)
    end
    allunique(unknowns) && allunique((inputs..., keys(switches)...)) ||
        refuse("A parameter, a control or a switch is named twice. Give each once.")
    all(level -> level isa Function, switches) ||
        refuse("A switch is a level, a function such as (t, x, u, p) -> x.level - 1.")
    for (name, value) in pairs(something(equilibrate, (;)))
        check_name("equilibrate", name, "controls", inputs)
        checked("$name in equilibrate", value)
    end
    given, triggers, start = list_of(Dose, "doses", doses), list_of(Event, "events", events), checked("t0", t0)
    foreach(dose -> check_dose(dose, keys(states), inputs, start), given)
    for event in triggers, name in keys(event.then)
        check_name("An event", name, "states", keys(states))
    end
    isequal(dtmax, Inf) || checked("dtmax", dtmax; above = 0)
    stepping = (filter(>(start), stop_times("tstops", tstops)), dtmax, checked("rtol", rtol; above = 0))
    solving = (stepping..., alg, threaded ? nothing : ReentrantLock(), origin)
    return Model(dynamics, states, unknowns, inputs, given, triggers, switches, start, equilibrate, solving...)
end

"The finite ones among `times`, a number or a list of numbers."
function stop_times(what::AbstractString, times)
    is_numbers(times) || refuse("$what must be a number or a list of numbers, got $(shown(times)).")
    check_count("The number of $what", length(times), MOST_STOPS; least = 0)
    return Float64[checked("Each of $what", time) for time in times if !isinf(time)]
end

"""
    Sensor(output; sigma, relative = 0, cost = 1, budget = Inf)

A reading of `output`, a state's name or a function `(t, x, u, p)`, with Gaussian noise of variance
`sigma^2 + (relative * output)^2`. Each takes `cost` from the problem's budget, and at most
`budget` of them are taken.
"""
struct Sensor
    output::Union{Symbol, Function}
    noise::Noise
    cost::Float64
    budget::Float64
end

function Sensor(output; sigma, relative = 0, cost = 1, budget = Inf)
    output isa Union{Symbol, Function} ||
        refuse("A sensor's output is a state's name, such as :prey, or a function (t, x, u, p); got $(repr(output)).")
    additive = checked("A sensor's sigma", sigma; above = 0)
    noise = Noise(GAUSSIAN, additive, checked("A sensor's relative noise", relative; least = 0), 0.0)
    isequal(budget, Inf) || checked("A sensor's budget", budget; least = 0)
    return Sensor(output, noise, checked("A sensor's cost", cost; above = 0), budget)
end

variance(noise::Noise, reading) = noise.additive^2 + (noise.proportional * reading)^2

"""
    Control(low, high; intervals = 1)

An input between `low` and `high` that is constant on each of `intervals` equal parts of the experiment.
"""
struct Control
    low::Float64
    high::Float64
    intervals::Int
    function Control(low, high; intervals = 1)
        checked("A control's low", low) <= checked("A control's high", high) ||
            refuse("A control's bounds are reversed: low = $low, high = $high. Swap them.")
        return new(low, high, check_count("A control's intervals", intervals, 2000))
    end
end
