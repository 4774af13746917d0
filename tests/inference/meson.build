inferred_example = executable('inferred', '../../examples/inferred.c', dependencies: polder_dep, build_by_default: false)
cc_needs = [polder_command, polder_cc, polder_static, inferred_example]

foreach name, suite : {'Inference': 'release', 'Driver': 'release', 'BuildSystems': 'release'}
  test(
    'cc_' + name.to_lower(),
    find_program('test_polder_cc.py'),
    args: name,
    env: {'POLDER': polder_command.full_path(), 'ORDINARY_EXAMPLE': inferred_example.full_path()},
    depends: cc_needs,
    suite: suite,
    timeout: 600,
  )
endforeach

foreach name, arguments : {'auto': ['--count', '50'], 'malloc': ['--count', '25', '--malloc']}
  test(
    'cc_generated_' + name,
    find_program('compare.py'),
    args: [meson.project_build_root()] + arguments,
    depends: cc_needs,
    suite: 'release',
    timeout: 600,
  )
endforeach
