polder_sources += files(
)
subdir('containers')
