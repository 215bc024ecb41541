# Values from an independent implementation.

const REFERENCE = JSON.parsefile(joinpath(@__DIR__, "..", "..", "tests", "data", "criteria.json"))
const NAMED = ("inst" => Inst(), "tilt" => Tilt(), "linearised" => Linearised(), "a_optimal" => AOptimal())

@testset "$name" for name in ("oscillator-even", "oscillator-uneven", "lotka-lognormal", "lotka-mixture")
    case = REFERENCE[name]
    for (rtol, tolerance) in (1.0e-6 => 1.0e-4, 1.0e-10 => 1.0e-7), (kind, given) in case["designs"]
        problem = paper_case(name; rtol)
        design = Design(problem, Float64.(case["controls"]), Float64.(reduce(hcat, given["weights"])))
        for (key, criterion) in NAMED
            @test score(problem, design, criterion) ≈ given["values"][key] rtol = tolerance
        end
        if kind == "binary" && rtol == 1.0e-6
            gain, known = information_gain(problem, design; outer = 16384), given["eig"]
            @test gain.lower <= gain.value <= gain.upper
            @test gain.value ≈ known["lower"] atol = 4 * hypot(gain.stderr, known["stderr"])
            @test gain.stderr < 0.02
        end
    end
end
