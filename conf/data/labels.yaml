# How the labels of recordings on disk become classes.
mapping: null     # such as {T1:left,T2:right,T0:null}; labels that it leaves out are no class
offset: null      # seconds added to the onset of every event
stage_seconds: 30 # how long each line of a hypnogram lasts, if it is a plain list of stages
