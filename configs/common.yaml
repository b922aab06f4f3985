# Keys of every verb that writes results.
out: null  # by default runs/VERB-DATE-TIME
overwrite: false
seed: 0
threads: null  # by default as many as torch uses
progress: true
