# A method of DifferentialEquations.jl in the place of the lanes, and models that are not safe on threads.

@testset "$(nameof(typeof(alg))) gives the lanes' values and gradients" for alg in (Tsit5(), Rodas5P())
    controls, weights = [0.9, 0.1, 0.6, 1.5], fill(0.3, 2, 7)
    lanes, library = (tank(; nodes = HermiteNodes(2), rtol = 1.0e-10, alg = each) for each in (nothing, alg))
    for criterion in (Tilt(), DOptimal())
        ours, theirs = (Objective(problem, criterion)(controls, weights) for problem in (lanes, library))
        @test theirs.value ≈ ours.value rtol = 1.0e-7
        @test theirs.value != ours.value
        @test theirs.d_controls ≈ ours.d_controls rtol = 1.0e-5
    end
end

@testset "doses and events under $(nameof(typeof(alg)))" for alg in (Tsit5(), Rodas5P())
    doses, events = Dose(:x, (_, p) -> 3 + p.k, 0.5), Event((_, x, _, _) -> 0.5 - x.x, (; x = 1.8))
    model = Model((_, x, _, p) -> (-p.k * x.x,); states = (; x = 1), parameters = :k, doses, events, alg)
    exact(k) = 3.6 * exp(-3.7 * k) + 0.5 * exp(-k * (0.7 - k))
    problem, design = stated(model, (; k = 0.5), [3.7]), Design((;), [(3.7, :y)])
    @test only(simulate(problem, design)).value ≈ exact(0.5) rtol = 1.0e-6
    @test score(problem, design, DOptimal()) ≈ log(Forward.derivative(exact, 0.5)^2) atol = 1.0e-5
end

@test_throws "alg must be an ODE solver" tank(; alg = :Tsit5)

@testset "one thread at a time" begin
    inside, overlaps = Threads.Atomic{Int}(0), Threads.Atomic{Int}(0)
    function watched(_, x, u, p)
        Threads.atomic_add!(inside, 1) > 0 && Threads.atomic_add!(overlaps, 1)
        rate = u.feed - p.k * sin(x.x)
        Threads.atomic_sub!(inside, 1)
        return (rate,)
    end
    model = Model(watched; states = (; x = 1), parameters = :k, controls = :feed, threaded = false)
    problem = stated(model, (; k = lognormal(1, 0.3)), 1:4; controls = (; feed = Control(0, 1)))
    @test optimize(problem, EIG(; draws = 256); starts = 4).value > 0
    @test overlaps[] == 0
end
