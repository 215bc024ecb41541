# A criterion at a design, and what a design would read.

"""
    Objective(problem, criterion)

A criterion on the candidate times, for your own optimiser. Called with the flat controls and the
weights (sensors, times), it returns `(; value, d_controls, d_weights)`. It belongs to one task.
"""
struct Objective
    problem::Problem
    evaluator::Evaluator
    function Objective(problem::Problem, criterion)
        criterion isa Criterion || not_a_criterion(criterion)
        return new(problem, evaluator(make_spec(problem, criterion, problem.times)))
    end
end

function (objective::Objective)(controls, weights)
    problem = objective.problem
    count, shape = length(flat(problem.controls, :low)), (length(problem.sensors), length(problem.times))
    are_arrays = controls isa AbstractVector && weights isa AbstractMatrix && all(is_numbers, (controls, weights))
    are_arrays && length(controls) == count && size(weights) == shape ||
        refuse("Expected $count controls and weights of size (sensors, times) = $shape.")
    found = evaluate(objective.evaluator, collect(Float64, controls), Matrix{Float64}(weights), Gradient(true, true))
    return (; found.value, found.d_controls, found.d_weights)
end

"""
    score(problem, design, criterion) -> Float64

The criterion at any design, also one that breaks the budget or the spacing.
"""
function score(problem::Problem, design::Design, criterion::Criterion)
    controls, times, weights = layout(problem, design)
    value = evaluate(evaluator(make_spec(problem, criterion, times)), controls, weights, Gradient(false, false)).value
    isnan(value) && explain_failure(problem, controls, times)
    return value
end

score(::Problem, ::Design, other) = not_a_criterion(other)

function explain_failure(problem::Problem, controls::Vector{Float64}, times::Vector{Float64})
    readings(problem, [problem.nodes reference(problem)], controls, times)
    return refuse("The criterion overflows, or the model has no derivative. Narrow the prior or the controls' bounds.")
end

"""
    simulate(problem, design, parameters = the prior's mean)

The design's noise-free readings, as a vector of `(; time, sensor, value)`. `parameters` is a named tuple.
"""
function simulate(problem::Problem, design::Design, parameters = nothing)
    names, (controls, times, weights) = problem.model.parameters, layout(problem, design)
    if parameters !== nothing
        check_named("parameters", parameters, "$(first(names)) = 1")
        match_names("parameters", keys(parameters), names)
    end
    point = parameters === nothing ?
        reference(problem) :
        [checked("$name", parameters[name]) for name in collect(names)]
    table, sensors = readings(problem, hcat(point), controls, times), keys(problem.sensors)
    return [(; time = times[i[2]], sensor = sensors[i[1]], value = table[1, i]) for i in findall(>(0), weights)]
end
