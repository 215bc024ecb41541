# `julia benchmarks/ode_problem.jl`: the time of an ODEProblem over that of a function that returns a tuple.

using Distributions: LogNormal
using PyOED
using SciMLBase: ODEProblem

hunted(x, p, _) = [x[1] * (1 - p[1] * x[2] - 0.4 * p[3]), x[2] * (p[2] * x[1] - 1 - 0.2 * p[3])]

function hunted!(dx, x, p, _)
    dx[1] = x[1] * (1 - p[1] * x[2] - 0.4 * p[3])
    dx[2] = x[2] * (p[2] * x[1] - 1 - 0.2 * p[3])
    return
end

as_tuple(_, x, u, p) = (x[1] * (1 - p.a * x[2] - 0.4 * u.fishing), x[2] * (p.b * x[1] - 1 - 0.2 * u.fishing))

cpu_seconds() = ccall(:clock, Clong, ()) / 1.0e6

"The least CPU seconds of a value and gradient of `Tilt()`."
function gradient_seconds(dynamics)
    problem = Problem(
        Model(dynamics; states = (prey = 0.5, predator = 0.7), parameters = (:a, :b), controls = (:fishing,));
        prior = (a = LogNormal(log(2), 0.45), b = LogNormal(log(2), 0.45)),
        controls = (; fishing = Control(0, 1; intervals = 12)),
        sensors = (; prey = Sensor(:prey; sigma = 0.45)),
        times = 1:12,
        budget = 4,
    )
    objective = Objective(problem, Tilt())
    return minimum(1:50) do _
        began = cpu_seconds()
        objective(rand(12), fill(1 / 3, 1, 12))
        cpu_seconds() - began
    end
end

plain = gradient_seconds(as_tuple)
for (name, f) in ("in place" => hunted!, "out of place" => hunted)
    ratio = gradient_seconds(ODEProblem(f, [0.5, 0.7], (0.0, 12.0), ones(3))) / plain
    println("$name: $(round(ratio; digits = 2))")
end
