# Folds by subject; with one subject, by session; failing that, by blocks of time.
folds: null  # by default 6, or one for each group if there are fewer
group: auto  # a manifest column whose subjects are held out together, or null; auto is litter or family
# Subjects that no job sees, and on whom a sweep's winner is confirmed: a number, a share, or names.
set_aside: null
