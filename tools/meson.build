tool_sources = files('main.c', 'stress.c', 'stress_lines.c', 'stress_options.c', 'stress_report.c', 'stress_trial.c')
tool_deps = [polder_internal_dep]
tool_args = []

polder_command = executable(
  'polder',
  tool_sources,
  c_args: tool_args,
  dependencies: tool_deps,
  install: true,
)
install_man('polder.1')
