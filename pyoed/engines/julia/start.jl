# Run once by startup.py. Gives two addresses and the versions, as one line of text.
let collecting = GC.enable(false) # nearly all that loading allocates stays in use
    try
        @eval import PyOED
    finally
        GC.enable(collecting)
    end
end

PyOED.Bridge.greeting()
