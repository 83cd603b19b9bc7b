<routing xmlns="urn:ietf:params:xml:ns:yang:ietf-routing">
  <segment-routing xmlns="urn:ietf:params:xml:ns:yang:ietf-sr-policy">
    <traffic-engineering>
      <attributes>
        <segment-lists>
          <segment-list>
            <name>north</name>
            <segments>
              <segment>
                <index>1</index>
                <type xmlns:sr-policy-types="urn:ietf:params:xml:ns:yang:ietf-sr-policy-types">sr-policy-types:segment-type-A</type>
                <sr-mpls>
                  <Type-A>
                    <value>16002</value>
                  </Type-A>
                </sr-mpls>
              </segment>
              <segment>
                <index>2</index>
                <type xmlns:sr-policy-types="urn:ietf:params:xml:ns:yang:ietf-sr-policy-types">sr-policy-types:segment-type-A</type>
                <sr-mpls>
                  <Type-A>
                    <value>16004</value>
                  </Type-A>
                </sr-mpls>
              </segment>
            </segments>
          </segment-list>
        </segment-lists>
      </attributes>
      <policies>
        <policy>
          <color>100</color>
          <endpoint>192.0.2.4</endpoint>
          <name>to-pe4</name>
          <binding-sid>
            <value>24000</value>
          </binding-sid>
          <candidate-paths>
            <candidate-path>
              <protocol-origin xmlns:sr-policy-types="urn:ietf:params:xml:ns:yang:ietf-sr-policy-types">sr-policy-types:protocol-origin-type-local</protocol-origin>
              <originator-asn>0</originator-asn>
              <originator-node-address>::</originator-node-address>
              <discriminator>1</discriminator>
              <preference>50</preference>
              <segment-lists>
                <segment-list>
                  <name-ref>north</name-ref>
                </segment-list>
              </segment-lists>
            </candidate-path>
          </candidate-paths>
        </policy>
      </policies>
    </traffic-engineering>
  </segment-routing>
</routing>
