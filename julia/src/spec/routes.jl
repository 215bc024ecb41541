# Who integrates a model: the lanes, a method of DifferentialEquations.jl, or the user's own `solve`.

"The algorithm for an `Origin`'s problem where the user names none. The extension on SciMLBase defines it."
function default_algorithm end

function check_algorithm(alg)
    alg === nothing ||
        applicable(can_step, alg) ||
        refuse("alg must be an ODE solver of DifferentialEquations.jl, such as Tsit5(), got $(shown(alg)).")
    return
end

"Why `model` needs the user's own `solve` under `alg`, or `nothing`."
function obstacle(model::Model, alg)
    check_algorithm(alg)
    model.origin === nothing || isempty(model.origin.obstacle) || return model.origin.obstacle
    (alg === nothing || can_step(alg)) && return nothing
    model.origin === nothing &&
        refuse(
            "$(nameof(typeof(alg))) is no adaptive method of OrdinaryDiffEq. Choose one that is, or state the model as an ODEProblem, which then goes through solve.",
        )
    return "solver $(nameof(typeof(alg)))"
end

"As `make_systems`, by whichever route the model and `alg` take."
function routed_systems(model::Model, alg, sensors::NamedTuple, controls::NamedTuple, horizon::Float64, times, probe)
    reason = obstacle(model, alg)
    reason === nothing || return solved_systems(model, alg, reason, sensors, controls, horizon, times, probe)
    route = Route(; method = alg === nothing ? nothing : LibraryMethod(alg), model.lock)
    return make_systems(model, route, sensors, controls, horizon, times, probe)
end

function solved_systems(model::Model, alg, reason::String, sensors, controls, horizon::Float64, times, probe::Probe)
    own = map(!isempty, (; model.doses, model.events, model.switches))
    for name in findall((; own..., equilibrate = model.equilibrate !== nothing))
        refuse(
            "The ODEProblem goes through solve for its $reason, where the Model's $name cannot act. Leave out $name, and state that in the ODEProblem, as a callback or in u0.",
        )
    end
    dosing, problem = Dosing([], [], [], []), model.origin.problem
    dynamics, calendar = Dynamics(model, dosing), Calendar(model, controls, horizon, dosing, false)
    algorithm = alg === nothing ? default_algorithm(problem, reason) : alg
    noise, bounds = Noise[sensor.noise for sensor in sensors], (flat(controls, :low), flat(controls, :high))
    output, count = sensor_output(model, sensors, dynamics), length(model.states)
    solved = Solved(problem, algorithm, dynamics.start, output, noise, bounds...)
    function system(sizes, directions)
        kernels = Kernels(ntuple(Returns(Kernel(0)), fieldcount(Kernels))...)
        counts = (directions, 0, 0, (1 + directions) * length(sensors))
        return System(kernels, sizes, Float64[], counts..., dense_solver(1, 1), Route(; solved, model.lock))
    end
    timeline = make_timeline(calendar, sort!([times; range(model.t0, horizon, 33)]))
    inputs = probe.controls[timeline.control_index]
    paths = map(1:2) do _
        tried("Check that solve(ode, alg) works with these parameters, and the names that the sensors use.") do
            start = dynamics.start(model.t0, Tuple(zeros(count)), Tuple(inputs[:, 1]), Tuple(probe.point))
            q = Situation(0.0, 0.0, ())
            all(each -> each isa Real, output(model.t0, start, Tuple(inputs[:, 1]), Tuple(probe.point), q)) ||
                refuse("Each sensor's output must be one number")
            initial, rtol = collect(Float64, start), 1.0e-6
            first(solve_along(problem, algorithm, initial, inputs, probe.point, timeline, rtol, ones(count)))
        end
    end
    isequal(paths...) ||
        refuse(
            "Two solves of the ODEProblem differ, so it draws random numbers or keeps a state in a global variable. Keep that state in p.",
        )
    sizes = peak_sizes(map(finite_part, first(paths)))
    check_stops(timeline.grid, sizes) do marks
        line = make_timeline(calendar, marks)
        held = probe.controls[line.control_index]
        start = dynamics.start(model.t0, Tuple(zeros(count)), Tuple(held[:, 1]), Tuple(probe.point))
        first(solve_along(problem, algorithm, collect(Float64, start), held, probe.point, line, 1.0e-10, sizes))
    end
    return calendar, system(sizes, 0), system(sizes, 1)
end

"""
Warn if the states between the times of the `grid` depend on whether those times are read too. A reading ends a step,
and only there is a `DiscreteCallback` tested. `states_at(times)` gives the states (states, times).
"""
function check_stops(states_at, grid::Vector{Float64}, sizes::Vector{Float64})
    stops = unique(grid)
    between = stops[1:(end - 1)] + diff(stops) / π # no round number, such as a callback may ask for
    both = sort!([between; stops])
    differs = abs.(states_at(between) - states_at(both)[:, indexin(between, both)]) .> 1.0e-3 .* sizes
    any(differs) || return
    time = brief(between[findfirst(differs)[2]])
    @warn "From t = $time on, the ODEProblem's solution depends on where its steps end, and so on which times are read. List the times of a DiscreteCallback or a pulse in tstops. A callback on a state must be a ContinuousCallback, and a fixed step short enough."
    return
end
