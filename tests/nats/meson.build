nats_peer = executable('nats_peer', 'peer.c', dependencies: [polder_nats_dep, nats_dep])

foreach name : ['Consuming', 'Publishing', 'Opening', 'Failures']
  test(
    'nats_' + name.to_lower(),
    find_program('test_nats.py'),
    args: name,
    env: {'NATS_PEER': nats_peer.full_path()},
    depends: nats_peer,
    suite: 'programs',
    timeout: 300,
  )
endforeach
