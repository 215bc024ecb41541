# Designs, as users write them and as arrays.

const Reading = @NamedTuple{time::Float64, sensor::Symbol, weight::Float64}

"""
    Design(controls, schedule)

How to drive the system, and what to read when.

`controls` is a named tuple with a value for each interval of each control; a lone number holds
throughout. `schedule` lists `(time, sensor)` or `(time, sensor, weight)`. A weight between 0 and 1
is the chance that the reading is taken, and a repeated entry is a replicate. Times may lie off the
candidate grid. `design.schedule` is a vector of named tuples, so `DataFrame` takes it.
"""
struct Design
    controls::NamedTuple
    schedule::Vector{Reading}
    function Design(controls::NamedTuple, schedule)
        values = map(each -> [checked("A control's value", value) for value in each], controls)
        return new(values, Reading[as_reading(entry...) for entry in schedule])
    end
end

function as_reading(time::Real, sensor::Union{Symbol, AbstractString}, weight::Real = 1)
    0 <= weight <= 1 || refuse("A weight lies between 0 and 1, got $weight. For replicates, repeat the entry.")
    return Reading((checked("A reading's time", time; least = 0), Symbol(sensor), weight))
end

as_reading(entry...) = refuse("A reading is (time, sensor) or (time, sensor, weight), got $entry.")

Base.:(==)(a::Design, b::Design) = a.controls == b.controls && a.schedule == b.schedule
Base.hash(design::Design, seed::UInt) = hash((design.controls, design.schedule), seed)

"The design of flat controls and weights (sensors, candidate times)."
function Design(problem::Problem, controls::Vector{Float64}, weights::AbstractMatrix)
    ends = cumsum(Int[control.intervals for control in problem.controls])
    values = [controls[(stop - control.intervals + 1):stop] for (control, stop) in zip(problem.controls, ends)]
    names = keys(problem.sensors)
    schedule = [(problem.times[i[2]], names[i[1]], weights[i]) for i in findall(>(0), weights)]
    return Design(NamedTuple{keys(problem.controls)}(values), schedule)
end

function flat_controls(problem::Problem, design::Design)
    match_names("The design's controls", keys(design.controls), keys(problem.controls))
    controls = Float64[]
    for (name, control) in pairs(problem.controls)
        values = design.controls[name]
        length(values) in (1, control.intervals) ||
            refuse("$name has $(control.intervals) interval(s) but $(length(values)) values. Give one for each.")
        append!(controls, values .+ zeros(control.intervals))
    end
    return controls
end

function sensor_index(problem::Problem, name::Symbol)
    index = findfirst(==(name), keys(problem.sensors))
    index === nothing &&
        refuse("The schedule reads $(repr(name)), but the sensors are $(listed(keys(problem.sensors))).")
    return index
end

"Flat controls, times that never decrease, and weights (sensors, times). A time repeats for replicates."
function layout(problem::Problem, design::Design)
    times, columns = Float64[], Vector{Float64}[]
    for (; time, sensor, weight) in sort(design.schedule; by = reading -> reading.time)
        time <= problem.horizon * (1 + SLACK) ||
            refuse("The reading at t = $time lies past the horizon, $(problem.horizon). Move it, or the horizon.")
        d, same = sensor_index(problem, sensor), searchsortedfirst(times, time * (1 - SAME)):length(times)
        free = findfirst(i -> columns[i][d] == 0, same)
        free === nothing && (push!(times, time); push!(columns, zeros(length(problem.sensors))))
        columns[free === nothing ? end : same[free]][d] = weight
    end
    isempty(times) && return flat_controls(problem, design), [0.0], zeros(length(problem.sensors), 1)
    return flat_controls(problem, design), times, reduce(hcat, columns)
end
