- domain: api
  request: path=/plan ip=192.0.2.1
  stored:
    weir:1:{fSC}Z50SnSOJL4YzxNdb_ig-Qw: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan remote_address=192.0.2.1:443
  stored:
    weir:1:{fSC}Z50SnSOJL4YzxNdb_ig-Qw: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan ip=::ffff:192.0.2.1
  stored:
    weir:1:{fSC}Z50SnSOJL4YzxNdb_ig-Qw: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan ip=2001:DB8:0:1:a::b
  stored:
    weir:1:{jWF}4xh2ipKt6_nrvAG_Yl9ktg: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan ip=[fe80::1%eth0]:80
  stored:
    weir:1:{bmX}3lVE80t0_At_XR-Pg3KLZA: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan ip=unknown
  stored:
    weir:1:{jwb}DpFbm8AIXNB0V_SNTgdSjw: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan
  stored:
    weir:1:{dC7}dZzUxMAQ8HCWPWIjTOMrjg: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 20, full in 1m10.123457s
- domain: api
  request: path=/plan user=alice api_key=k1 ip=192.0.2.1
  stored:
    weir:1:{dR5}4xhnLxmenrBQb3L1wGbrLg: 00a0f7635c47060300000000000003000000000000
    weir:1:{dR5}lOrKVutykP-pw4od4VRBxQ: 0032495952470603000000000000409e9f1d000000
  next:
    - room true, used 4 of 15, full in 32m57.266314s
    - room true, used 4 of 1000, full in 11h58m40s
- domain: api
  request: path=/plan; user=bob
  stored:
    weir:1:{dwA}9oSaDBYUXkfORfwXZ4LNmA: 003ca10cb749060300000000000003000000000000
    weir:1:{dwA}oULTsLGOD1XmS7OdEdA6VQ: 0032495952470602000000000000808aa851000000
  next:
    - room true, used 3 of 200, full in 2m5.837742s
    - room true, used 4 of 100000, full in 730h58m40s
- domain: api
  request: path=/plan user=zoë,a=b\c
  stored:
    weir:1:{b9B}-ABhmx7JnzntcaZJf1mkkg: 0032495952470603000000000000409e9f1d000000
    weir:1:{b9B}URkoetRn1QbnYw0Q339CgQ: 00a0f7635c47060300000000000003000000000000
  next:
    - room true, used 4 of 15, full in 32m57.266314s
    - room true, used 4 of 1000, full in 11h58m40s
- domain: api
  request: path=/plan api_key=sk_live_123 ip=192.0.2.1
  stored:
    weir:1:{fQc}JymhApBS8aZa3u-dgh4rRQ: 0032495952470603000000000000409e9f1d000000
    weir:1:{fQc}YVaydfrph3SxhjaPTH3zPw: 00a0f7635c47060300000000000003000000000000
  next:
    - room true, used 4 of 15, full in 32m57.266314s
    - room true, used 4 of 1000, full in 11h58m40s
- domain: api
  request: path=/algorithms user=alice
  stored:
    weir:1:{dR5}9jdotTVdHObzB7N7M0lVWA: 0032495952470603000000000000c05d1626000000
    weir:1:{dR5}DyUgeqocZ66B8MVxkK7mjA: 0032495952470603000000000000c05d1626000000
    weir:1:{dR5}HU_zjzy-3Pp5exzxO375Wg: 4059a1585247060100000000000002000000000000
    weir:1:{dR5}iNd6QY5xspOdqoeUhKAEDQ: 0093ed665247060300000000000003000000000000
    weir:1:{dR5}z51nsbU0du1mJTEgmPeavw: 40d20d55524706402c705752470600324959524706
  next:
    - room true, used 3 of 9, full in 1m10.123457s
    - room true, used 4 of 9, full in 25m20.123456s
    - room true, used 4 of 9, full in 3m40s
    - room true, used 4 of 9, full in 1h0m0s
    - room true, used 4 of 1, full in 25m20.123456s
- domain: api
  request: path=/periods user=alice
  stored:
    weir:1:{dR5}7Awuj3d-43otrRLwD86e8A: 00c07dbd9847060300000000000003000000000000
    weir:1:{dR5}8E_Lh0klEUfBVZGFGdsPAg: 00c094186347060300000000000003000000000000
    weir:1:{dR5}Mk513bbvX0ynng-WUmwxzA: 00e034e3b749060300000000000003000000000000
    weir:1:{dR5}PGti_Fw0QPpTIzKtqmdm3Q: 00ccb4eceb63060300000000000003000000000000
    weir:1:{dR5}pHhXQJz8Zf5vQgbXzFSDUQ: 00c255c05247060300000000000003000000000000
  next:
    - room true, used 4 of 9, full in 28m40s
    - room true, used 4 of 9, full in 19h58m40s
    - room true, used 4 of 9, full in 83h58m40s
    - room true, used 4 of 9, full in 731h58m40s
    - room true, used 4 of 9, full in 8734h58m40s
- domain: api
  request: path=/twins user=alice
  stored:
    weir:1:{dR5}DqtVhbM6IzU6cvP7C9yO8w: 40d20d555247060300000000000000000000000000
    weir:1:{dR5}gyJ8JADt0tMXPwnVo82bvA: 00dcc6d85447060300000000000003000000000000
    weir:1:{dR5}llSKcDuXwaNie17nEoS1gQ: 40d20d555247060300000000000000000000000000
    weir:1:{dR5}lm5vG8VGv1hXyfODHduKXA: 00a0f7635c47060300000000000003000000000000
  next:
    - room true, used 4 of 8, full in 1h43m40.123457s
    - room true, used 4 of 9, full in 1h43m40.123457s
    - room true, used 4 of 8, full in 11h58m40s
    - room true, used 4 of 9, full in 2h58m40s
- domain: api
  request: path=/odd user=alice
  stored:
    weir:1:{dR5}4ZbxMjVFznAC22LzDXHrug: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/network ip=2001:db8:0:1::1
  stored:
    weir:1:{aKI}uwDnZWXE7lHAv7CGW4IdCQ: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/address ip=2001:db8::1
  stored:
    weir:1:{aiM}lQTBby-KI2KMD7uy2QElfA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/key api_key=k1 user=alice
  stored:
    weir:1:{dTU}V716NESf2-E8q4yXb6t3gg: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/key ip=192.0.2.1
  stored:
    weir:1:{fSC}V_ZPP4tgStX5Ii6e06nCVw: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/header zone=eu X-API-Key=k1 authorization=Basic_abc
  stored:
    weir:1:{aZK}TjJPAFchG5c4S4Tc4bHveg: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/pages/a/b?x=1 user=alice
  stored:
    weir:1:{dR5}tejaR5VFmX7yim-qORIEFA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=//pages/./%61/caf%c3%a9/ user=alice
  stored:
    weir:1:{dR5}jT7PLN73n6a0CkjqY69qsw: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/pages/a%3Ab%20c/100% user=alice
  stored:
    weir:1:{dR5}iH6uw4YK7xp_mOa-Zt15lw: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/pages/a%2Fb user=alice
  stored:
    weir:1:{dR5}tejaR5VFmX7yim-qORIEFA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/site host=API.example.com.:8443 method=get user=alice
  stored:
    weir:1:{bk8}VPSsdYDr5Zpthqfh0BIHHg: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/projects/7/export user=alice
  stored:
    weir:1:{dR5}vAPh1ojjpTOJrM3nbJvJPA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/projects/a%3Ab,c/export api_key=k1
  stored:
    weir:1:{dTU}XzRDC2IrmRXs_HxoGtAgJA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/projects/group%2Fname/export user=alice
  stored:
    weir:1:{dR5}bw4HCf0SSAiipjSxVWbgQg: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/projects/7 ip=2001:db8::1
  stored:
    weir:1:{aHy}QUIly5g3W2nR6LdYxXBfKA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/projects/7
  stored:
    weir:1:{dC7}V4Hrr3nWGrkngIZ4ktprRA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/files/docs/a.txt user=alice
  stored:
    weir:1:{bk8}5aiKWF4nIGpxwBYaoxGsvQ: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/clients/42 user=alice
  stored:
    weir:1:{eQ6}6m5buu8nWZHbiBf76Sz-vw: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/users/carol user=alice ip=192.0.2.1
  stored:
    weir:1:{hqd}DdC1mZ4NhIs_Mm-RgXt9XQ: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/region user=alice region=eu ip=192.0.2.1
  stored:
    weir:1:{dR5}cA10wplXF_SNr9BPlqpLSA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/region region=eu ip=192.0.2.1
  stored:
    weir:1:{fSC}fkGH163jCMF3BRbzGw3bNw: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/region ip=192.0.2.1
  stored:
    weir:1:{fSC}15DUIl87Cq5PPDQJuKIyFA: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/both user=alice ip=192.0.2.1 region=eu
  stored:
    weir:1:{dR5}Mp-FXyXHooT5vHk8M9aCSg: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/both user=alice ip=192.0.2.1
  stored:
    weir:1:{dR5}r3xTCim2QBmiHRiNnj7QmQ: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/both ip=192.0.2.1
  stored:
    weir:1:{fSC}9Ozv7ozKI51G7MLiJ6XHgw: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/tenant tenant=acme region=eu ip=192.0.2.1
  stored:
    weir:1:{jwb}EbOan55wK8ltS69BXD6mrQ: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/tenant region=eu ip=192.0.2.1
  stored:
    weir:1:{fSC}1VcnI6Hd0sDbt1CEzPOhfg: 40d20d555247060300000000000000000000000000
  next:
    - room true, used 4 of 9, full in 1h43m40.123457s
- domain: api
  request: path=/everyone user=alice
  stored:
    weir:1:{dC7}QX3fHZ5fXzR1yWqkiCG_JQ: 40d20d555247064b00000000000000000000000000
  next:
    - room true, used 100 of 900, full in 1h58m4.123457s
- domain: api
  request: path=/trial user=alice
  stored:
    weir:1:{dR5}gZEyBasq1eT_oWCReMBhmg: 40d20d555247060200000000000000000000000000
  next:
    - room false, used 2 of 2, full in 1h28m40.123457s
- domain: api
  request: path=/chat user=alice meter=tokens @hits=400
  stored:
    weir:1:{dR5}MS-y6zhku5wRaUPK8OznHg: 40d20d55524706b004000000000000000000000000
    weir:1:{dR5}caEeH7di8Veyu1krS0yIAA: 00e034e3b74906b0040000000000b0040000000000
  next:
    - room false, used 1600 of 1000, full in 1h58m37.873457s
    - room true, used 1600 of 5000000, full in 731h58m40s
- domain: api
  request: path=/chat api_key=k1; meter=tokens @hits=7
  stored:
    weir:1:{dTU}ng5q_LkMcVd_y9_zj4oXxg: 00e034e3b749061500000000000015000000000000
    weir:1:{dTU}rkPlHj5WNzhu1lGRj01_Dg: 40d20d555247061500000000000000000000000000
  next:
    - room true, used 28 of 1000, full in 1h56m31.552028s
    - room true, used 28 of 1000, full in 1h56m31.552028s
    - room true, used 28 of 5000000, full in 731h58m40s
    - room true, used 28 of 5000000, full in 731h58m40s
- domain: edge,1
  request: remote_address=192.0.2.1
  stored:
    weir:1:{jFD}MxX51KhgHAX3EVGIpKCrpg: 00949f2b5347060300000000000003000000000000
  next:
    - room false, used 4 of 2, full in 58m40s
- domain: edge,1
  request: remote_address=2001:db8::1; generic_key=all
  stored:
    weir:1:{bLl}zBrE09R9qAOa-BTJM22-eA: 00949f2b5347060300000000000003000000000000
    weir:1:{jwb}TLiDGekBT7iHXB0OAhEuDg: 00a0f7635c47060300000000000003000000000000
  next:
    - room false, used 4 of 2, full in 58m40s
    - room true, used 4 of 9, full in 11h58m40s
- domain: edge,1
  request: x-api-key=sk_live_123
  stored:
    weir:1:{fpW}6dDlhZKvHz36_Lown20QUg: 00802cf9c047060300000000000003000000000000
  next:
    - room true, used 4 of 9, full in 131h58m40s
- domain: edge,1
  request: path=/open/a,b=c
  stored:
    weir:1:{jDd}pDms0kgdHvsKH0p30c5Ftg: 00e00317d547060300000000000003000000000000
  next:
    - room true, used 4 of 9, full in 155h58m40s
- domain: edge,1
  request: path=/pooled/a
  stored:
    weir:1:{eb0}KFP5MBSgFoUe8fC_4rlLGg: 00e06c30dd62060300000000000003000000000000
  next:
    - room true, used 4 of 9, full in 8411h58m40s
- domain: edge,1
  request: h-one=v
  stored:
    weir:1:{dVu}DKy_2XsDyJPrQ13Jm0vx0w: 00fe325c5247060100000000000001000000000000
  next:
    - room true, used 2 of 9, full in 40s
- domain: edge,1
  request: trial=a
  stored:
    weir:1:{b9B}brnqSQx6l2fwQWnjJNZFHw: 00949f2b5347060300000000000003000000000000
  next:
    - room false, used 4 of 1, full in 58m40s
- domain: edge,1
  request: model=big @hits=4
  stored:
    weir:1:{dEW}04dW-1OMVrKvKsAoH99y3A: 00a0f7635c47060c0000000000000c000000000000
  next:
    - room false, used 16 of 9, full in 11h58m40s
- domain: edge,1
  request: plan=free user=alice
  stored:
    weir:1:{jDd}2sR5ZoTwPybIBz1NGtRzSA: 00a0f7635c47060300000000000003000000000000
  next:
    - room true, used 4 of 9, full in 11h58m40s
- domain: edge,1
  request: plan=free user=
  stored:
    weir:1:{fBA}a_nQ-9U6PJH_t5fB_DnXMA: 00a0f7635c47060300000000000003000000000000
  next:
    - room true, used 4 of 9, full in 11h58m40s
- domain: edge,1
  request: sliding=a
  stored:
    weir:1:{dgS}s2vI9JpWcAxVPg8_bh_7bw: 4059a1585247060100000000000002000000000000
  next:
    - room true, used 3 of 9, full in 1m10.123457s
- domain: edge,1
  request: bucket=a
  stored:
    weir:1:{fbe}fWEklO6pPW1LVdDm1oSBrA: 0032495952470603000000000000c05d1626000000
  next:
    - room true, used 4 of 20, full in 38m40.123456s
- domain: edge,1
  request: log=a @hits=2
  stored:
    weir:1:{dUE}7tAipXY8806-0fOoEfNiUA: 40d20d5552470640d20d55524706402c7057524706402c70575247060032495952470600324959524706
  next:
    - room true, used 8 of 9, full in 1h0m0s
- domain: edge,1
  request: leaky=a
  stored:
    weir:1:{aL9}K_FrycqcF6DZuEuPDlTk7w: 0032495952470603000000000000c05d1626000000
  next:
    - room true, used 4 of 1, full in 25m20.123456s
- domain: edge,1
  request: remote_address=192.0.2.1 @limit=50/1h
  stored:
    weir:1:{jFD}MxX51KhgHAX3EVGIpKCrpg: 00949f2b5347060300000000000003000000000000
  next:
    - room true, used 4 of 50, full in 58m40s
- domain: edge,1
  request: tenant=acme user=alice @limit=50/24h
  stored:
    weir:1:{jwb}vW4OqhBrFQwgQMnlbSjvyA: 00a0f7635c47060300000000000003000000000000
  next:
    - room true, used 4 of 50, full in 11h58m40s
- domain: buckets
  request: tenant=acme @limit=5/1h
  stored:
    weir:1:{bk8}vlzxF1rX108Dx8sUU547_w: 0032495952470603000000000000c0de2815000000
  next:
    - room true, used 4 of 5, full in 46m40.123456s
