# The manual's example runs, and every export has a docstring.

if Base.find_package("Distributions") === nothing
    @info "The manual's example is skipped: this project lacks Distributions. Pkg.test has it."
else
    page, sandbox = read(joinpath(@__DIR__, "..", "..", "docs", "julia.md"), String), Module()
    redirect_stdout(devnull) do
        foreach(block -> include_string(sandbox, block[1]), eachmatch(r"^```julia\n(.*?)^```"ms, page))
    end
    @test sandbox.gain.value > 2.3
end

@testset "$name" for name in names(PyOED)
    @test haskey(Docs.meta(PyOED), Docs.Binding(PyOED, name))
end
