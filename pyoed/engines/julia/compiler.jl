# Run once by startup.py, which starts Julia with --compile=min: what PythonCall runs as it loads runs only once, and
# takes far longer to compile than to interpret. This turns the compiler on again, before PyOED.jl loads.
# The same holds for what PythonCall runs at the exit, and this hook comes after any that the user adds.
let offset = fieldoffset(Base.JLOptions, Base.fieldindex(Base.JLOptions, :compile_enabled))
    setting, before = cglobal(:jl_options, Int8) + offset, Base.JLOptions().compile_enabled
    atexit(() -> unsafe_store!(setting, before))
    unsafe_store!(setting, 1)
    Base.JLOptions().compile_enabled == 1 ? "on" : "off"
end
