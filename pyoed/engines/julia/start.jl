# Run once by startup.py. Gives two addresses and the versions, as one line of text.
let collecting = GC.enable(false), libraries = Module[] # nearly all that loading allocates stays in use
    try
        @eval import PyOED
        names, declared = (:OrdinaryDiffEqTsit5, :OrdinaryDiffEqRosenbrock), read(Base.active_project(), String)
        if all(name -> occursin(string(name), declared), names) # a project from before they were needed has none
            try
                libraries = Module[Base.require(Main, name) for name in names]
            catch error
                error isa InterruptException && rethrow()
                @warn "DifferentialEquations.jl does not load, so pyoed does without it. Run `pyoed setup`." error
            end
        end
    finally
        GC.enable(collecting)
    end
    Base.invokelatest(() -> PyOED.Bridge.greeting(libraries))
end
