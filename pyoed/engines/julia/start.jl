# Run once by startup.py. Gives two addresses and the versions, as one line of text.
import PyOED

PyOED.Bridge.greeting()
