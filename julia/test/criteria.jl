# Closed forms and finite differences.

@testset "the linear-Gaussian closed forms" begin
    times = [0.3, 1.1, 1.1, 2.9]
    design, fisher = Design((;), [(time, :y) for time in reverse(times)]), linear_fisher(times)
    problem, gain = linear(; nodes = HermiteNodes(20)), logdet(I + linear_fisher(times)) / 2
    @test score(problem, design, AOptimal()) ≈ tr(inv(fisher))
    @test score(problem, design, DOptimal()) ≈ logdet(fisher)
    @test score(problem, design, EOptimal()) ≈ eigmin(fisher)
    @test score(problem, design, Linearised()) ≈ gain
    @test score(problem, design, Tilt()) ≈ gain rtol = 1.0e-4
    @test score(problem, design, Inst()) ≈ sum(time -> log1p(tr(linear_fisher([time]))), times) / 2 rtol = 1.0e-4
    @test [each.value for each in simulate(problem, design, (b = 2, a = 1))] ≈ times .+ 2 .* sin.(times)
    estimates = [information_gain(problem, design; seed, outer = 1024, inner = 512) for seed in 1:40]
    @test count(each -> abs(each.value - gain) < 2 * each.stderr, estimates) >= 33
    @test score(problem, Design((;), []), Tilt()) == information_gain(problem, Design((;), [])).value == 0
    short = @test_logs (:warn, r"stay apart") information_gain(problem, design; outer = 256, inner = 1)
    @test short.value == short.lower < gain < short.value + 2 * short.stderr
    @test startswith(repr(short), "EIG is at least") && startswith(repr(first(estimates)), "EIG = ")
end

@testset "gradients of $criterion" for criterion in CRITERIA
    rng = Xoshiro(1)
    for (problem, controls) in (
            tank() => [0.3, 0.8, 0.5, 1.4],
            paper_case("lotka-lognormal"; rtol = 1.0e-11) => rand(rng, 12),
        )
        weights = clamp.(1.6 .* rand(rng, 2, length(problem.times)) .- 0.3, 0, 1)
        objective = Objective(problem, criterion)
        (; value, d_controls, d_weights) = objective(controls, weights)
        along = 1.0e-4 .* randn(rng, length(controls))
        found = (objective(controls + along, weights).value - objective(controls - along, weights).value) / 2
        @test found ≈ dot(d_controls, along) atol = 1.0e-4 * sum(abs, d_controls .* along)
        inward = rand(rng, size(weights)...) .* ifelse.(weights .> 0.5, -1.0e-5, 1.0e-5) # some weights are 0 or 1
        found = 2 * objective(controls, weights + inward).value - objective(controls, weights + 2 * inward).value / 2
        @test found - 1.5 * value ≈ dot(d_weights, inward) atol = 1.0e-5 * sum(abs, d_weights .* inward)
    end
end

@testset "a stiff model is noticed, solved and differentiated" begin
    rate(t, x, u, p) = (1.0e7 * (p.a * u.gain * cos(t) - x[1]) - p.a * u.gain * sin(t),)
    model = Model(rate; states = (; x = 0), parameters = (:a,), controls = (:gain,))
    sensors, controls = (; y = Sensor(:x; sigma = 1)), (; gain = Control(1, 2))
    problem = Problem(model; prior = (; a = 2), sensors, controls, times = [1, 3], budget = 2, rtol = 1.0e-8)
    _, report = PyOED.propagate(PyOED.Batch(problem, problem.plain, [2.0;;], problem.times), [1.5])
    @test 0 < report[1, 4] < report[1, 3] < 2000 # stiff steps, and all steps
    found = Objective(problem, DOptimal())([1.5], ones(1, 2))
    @test found.value ≈ log(1.5^2 * (cos(1)^2 + cos(3)^2)) rtol = 1.0e-5
    @test only(found.d_controls) ≈ 2 / 1.5 rtol = 1.0e-4
end

@testset "a table is used as the nodes" begin
    problem = linear(; prior = Samples((b = [0.0, 1.0, 2.0], a = [1.0, 1.0, 4.0]), [1, 1, 2]))
    @test problem.nodes == [1 1 4; 0 1 2] && problem.masses == [0.25, 0.25, 0.5]
end

@testset "vectors of lanes" begin
    values = ntuple(i -> 10.0^(i - 6) * 3.7, 8)
    @test collect(Tuple(PyOED.quick_exp(PyOED.Lanes(values)))) ≈ collect(exp.(values)) rtol = 1.0e-14
    @test collect(Tuple(PyOED.full_log(PyOED.Lanes(values)))) ≈ collect(log.(values)) rtol = 1.0e-14
    @inferred PyOED.evaluate(Objective(linear(), Tilt()).evaluator, Float64[], ones(1, 7), PyOED.Gradient(true, true))
end
