# How problems and results print.

brief(value::Real) = round(value; sigdigits = 4)

function Base.show(io::IO, model::Model)
    print(io, "Model with states $(listed(keys(model.states))); ")
    print(io, "parameters $(listed(model.parameters)); controls $(listed(model.controls))")
    reason = model.origin === nothing ? "" : model.origin.obstacle
    return isempty(reason) ? nothing : print(io, "; through solve, for its $reason")
end

function Base.show(io::IO, sensor::Sensor)
    (; additive, proportional) = sensor.noise
    print(io, "Sensor(", repr(sensor.output), "; sigma = $additive, relative = $proportional, ")
    return print(io, "cost = $(sensor.cost), budget = $(sensor.budget))")
end

Base.show(io::IO, (; low, high, intervals)::Control) = print(io, "Control($low, $high; intervals = $intervals)")
Base.show(io::IO, (; draws)::EIG) = print(io, draws === nothing ? "EIG()" : "EIG(; draws = $draws)")
Base.show(io::IO, tilt::Tilt) = print(io, tilt.alpha == 1 ? "Tilt()" : "Tilt(; alpha = $(tilt.alpha))")
Base.show(io::IO, prior::Samples) = print(io, length(prior.masses), " samples of ", listed(keys(prior.columns)))
Base.show(io::IO, objective::Objective) = print(io, "Objective of a ", objective.problem)

function Base.show(io::IO, problem::Problem)
    return print(io, "Problem with $(length(problem.times)) candidate times and a budget of $(problem.budget)")
end

function Base.show(io::IO, ::MIME"text/plain", problem::Problem)
    println(io, problem)
    println(io, "  ", problem.model)
    foreach(((name, part),) -> println(io, "  $name: ", part), [pairs(problem.sensors)..., pairs(problem.controls)...])
    return print(io, "  $(length(problem.masses)) prior nodes")
end

Base.show(io::IO, design::Design) = print(io, "Design with $(length(design.schedule)) readings")

function Base.show(io::IO, ::MIME"text/plain", design::Design)
    print(io, design)
    for (name, values) in pairs(design.controls)
        print(
            io,
            "\n  $name: ",
            join(round.(values; digits = 3 - floor(Int, log10(maximum(abs, values) + 1.0e-300))), " "),
        )
    end
    for (; time, sensor, weight) in first(design.schedule, 40)
        print(io, "\n  t = ", rpad(brief(time), 9), sensor, weight == 1 ? "" : " (weight $(brief(weight)))")
    end
    return length(design.schedule) > 40 ? print(io, "\n  ⋮") : nothing
end

function Base.show(io::IO, result::Result)
    return print(
        io,
        result.criterion,
        result.at_least ? " is at least " : " = ",
        brief(result.value),
        ", ",
        result.status,
    )
end

function Base.show(io::IO, mime::MIME"text/plain", result::Result)
    println(io, result)
    return show(io, mime, result.design)
end

function Base.show(io::IO, gain::InformationGain)
    (; value, stderr, lower, upper) = gain
    is_lower_bound(gain) && return print(io, "EIG is at least $(brief(lower)) nats")
    print(io, "EIG = $(brief(value)) ± $(round(stderr; sigdigits = 2)) nats, ")
    return print(io, "bounds $(brief(lower)) to $(brief(upper))")
end
