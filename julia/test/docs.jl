# The manual's example runs, and every export has a docstring.

if any(name -> Base.find_package(name) === nothing, ("Distributions", "OrdinaryDiffEqTsit5", "SciMLBase"))
    @info "The manual's example is skipped: this project lacks its packages. Pkg.test has them."
else
    page, sandbox = read(joinpath(@__DIR__, "..", "..", "docs", "how-to", "julia-package.md"), String), Module()
    redirect_stdout(devnull) do
        foreach(block -> include_string(sandbox, block[1]), eachmatch(r"^```julia\n(.*?)^```"ms, page))
    end
    @test sandbox.gain.value > 2.3
end

@testset "$name" for name in names(PyOED)
    @test haskey(Docs.meta(PyOED), Docs.Binding(PyOED, name))
end
