# Keys of every verb that writes results.
out: null  # the folder for results; by default runs/VERB-DATE-TIME
overwrite: false  # replace an earlier run's results there
seed: 0  # of all that is random
threads: null  # of the CPU; by default as many as torch uses
progress: true  # show it on a terminal or in a log
