# What an `ODEProblem` asks of its solver, and whether the lanes can follow that.

const HONOURED = (:alg, :tstops, :d_discontinuities, :dt, :dtmax, :reltol)

"Keywords on what `solve` stores and prints, when it gives up, and how it works: none changes the solution."
const IGNORED = (
    :abstol, # the lanes hold each state's error to a share of that state's own size
    :alg_hints,
    :alias,
    :alias_u0,
    :calck,
    :calculate_error,
    :dense,
    :dense_errors,
    :dtmin,
    :initialize_save,
    :kwargshandle,
    :maxiters,
    :maxtime,
    :merge_callbacks,
    :progress,
    :progress_id,
    :progress_message,
    :progress_name,
    :progress_steps,
    :save_discretes,
    :save_end,
    :save_everystep,
    :save_idxs,
    :save_on,
    :save_start,
    :saveat,
    :sensealg,
    :timeseries_errors,
    :verbose,
    :wrap,
)

"Whether a keyword has a value that asks for nothing."
function is_neutral(name::Symbol, value)
    value isa CallbackSet && return isempty(value.continuous_callbacks) && isempty(value.discrete_callbacks)
    return value === nothing || (name, value) in ((:adaptive, true), (:force_dtmin, false))
end

"Refuse what neither the lanes nor `solve` can follow."
function check_settings(problem::ODEProblem, settings::NamedTuple)
    (; f, tspan) = problem
    !hasproperty(f, :initialization_data) ||
        f.initialization_data === nothing ||
        refuse(
            "The ODEFunction's initialization_data is not supported. Leave it out, and give u0 as a function (p, t0).",
        )
    for name in keys(settings)
        name in HONOURED ||
            name in IGNORED ||
            name in SciMLBase.allowedkeywords ||
            refuse("The keyword $name is not one of Model, nor of solve. Correct it, or leave it out.")
    end
    something(last(tspan), Inf) < something(first(tspan), -Inf) &&
        refuse("The ODEProblem's tspan $tspan runs backward. Change the sign of its time and of its rates.")
    return
end

mass_matrix(f) = hasproperty(f, :mass_matrix) ? f.mass_matrix : I

"The first setting that could change the solution and that the lanes cannot follow, in words, or else empty."
function unfollowed(problem::ODEProblem, settings::NamedTuple)
    mass_matrix(problem.f) == I || return "mass matrix"
    get(settings, :tstops, ()) isa Function && return "function of tstops"
    for (name, value) in pairs(settings)
        name in HONOURED || name in IGNORED || is_neutral(name, value) || return "$name"
    end
    return ""
end

"The `settings` for the steps as keywords of a `Model`, with the further `tstops`."
function step_settings(settings::NamedTuple, t0, tstops)
    setting(name, default) = something(get(settings, name, nothing), default)
    listed_stops(name) = setting(name, ()) isa Function ? Float64[] : stop_times("$name", setting(name, ()))
    first_step = checked("t0", t0) .+ stop_times("dt", setting(:dt, ()))
    reltol = setting(:reltol, 1.0e-6)
    is_numbers(reltol) || refuse("reltol must be a number, or one for each state, got $(shown(reltol)).")
    return (
        tstops = vcat(map(listed_stops, (:tstops, :d_discontinuities))..., first_step, stop_times("tstops", tstops)),
        dtmax = setting(:dtmax, Inf),
        rtol = clamp(minimum(reltol), 1.0e-14, 1.0e-6),
        alg = get(settings, :alg, nothing),
    )
end
