polder_sources += files(
)
